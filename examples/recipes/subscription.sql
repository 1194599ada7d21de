-- `candidates` for a subscription service, from `scores`. Needs `titles`, a CSV file of item, hours and royalty.
-- A play earns nothing by itself, so its revenue is what it does for retention, less its royalty.
.read shared/rated.sql
SELECT user, item, relevance, 0.03 * hours * relevance - royalty AS revenue, baseline  -- An hour enjoyed is worth 0.03.
FROM rated
ORDER BY user, item;
