-- `candidates` for a service with advertising, from `scores`. Needs `titles`, a CSV file of item, hours and royalty.
-- Eight advertisements an hour, 70% of them sold, at 9 a thousand. Viewers watch from half of a title to all of it.
SELECT
    user, item,
    greatest(score, 0) / max(greatest(score, 1e-12)) OVER (PARTITION BY user) AS relevance,
    8 * 0.7 * 9 / 1000 * hours::DOUBLE * (1 + relevance) / 2 - royalty::DOUBLE AS revenue,
    row_number() OVER (PARTITION BY user ORDER BY score DESC, item) <= 5 AS baseline  -- Today's five slots.
FROM (SELECT user, item::VARCHAR AS item, score FROM scores)
LEFT JOIN read_csv(getvariable('titles'), header = true, all_varchar = true) USING (item)
ORDER BY user, item;
