-- `candidates` for a subscription service, from `scores`. Needs `titles`, a CSV file of item, hours and royalty.
-- A play earns nothing by itself, so its revenue is what it does for retention, less its royalty.
SELECT
    user, item,
    greatest(score, 0) / max(greatest(score, 1e-12)) OVER (PARTITION BY user) AS relevance,
    0.03 * hours::DOUBLE * relevance - royalty::DOUBLE AS revenue,  -- An hour enjoyed is worth 0.03.
    row_number() OVER (PARTITION BY user ORDER BY score DESC, item) <= 5 AS baseline  -- Today's five slots.
FROM (SELECT user, item::VARCHAR AS item, score FROM scores)
LEFT JOIN read_csv(getvariable('titles'), header = true, all_varchar = true) USING (item)
ORDER BY user, item;
