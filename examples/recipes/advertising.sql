-- `candidates` for a service with advertising, from `scores`. Needs `titles`, a CSV file of item, hours and royalty.
-- Eight advertisements an hour, 70% of them sold, at 9 a thousand. Viewers watch from half of a title to all of it.
.read shared/rated.sql
SELECT user, item, relevance, 8 * 0.7 * 9 / 1000 * hours * (1 + relevance) / 2 - royalty AS revenue, baseline
FROM rated
ORDER BY user, item;
