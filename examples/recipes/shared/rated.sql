-- `scores` with a relevance from 0 to 1, today's list, and each title's hours and royalty from the CSV file `titles`.
-- A relevance is a score over that user's best. Under scale=log, the scores are logarithms, such as logits.
SET VARIABLE scale = coalesce(getvariable('scale'), 'ratio');
CREATE MACRO finite(value) AS if(isfinite(try_cast(value AS DOUBLE)), try_cast(value AS DOUBLE), NULL);
CREATE TABLE rated AS
SELECT
    user, item, score, finite(hours) AS hours, finite(royalty) AS royalty,
    max(score) OVER (PARTITION BY user) AS best,
    if(getvariable('scale') = 'log', exp(score - best), greatest(score, 0) / nullif(best, 0)) AS relevance,
    row_number() OVER (PARTITION BY user ORDER BY score DESC, item) <= 5 AS baseline  -- Today's five slots.
FROM (SELECT user, item::VARCHAR AS item, finite(score) AS score FROM scores)
LEFT JOIN read_csv(setting('titles'), header = true, all_varchar = true) USING (item);

INSERT INTO faults SELECT 'scale must be ratio or log.' WHERE getvariable('scale') NOT IN ('ratio', 'log');
INSERT INTO faults SELECT 'there are no scores.' WHERE NOT EXISTS (FROM rated);
INSERT INTO faults
SELECT format('{}, in {:,} of the rows. The first is for {}.', fault, count(*), min(concat('user ', user, ' and item ', item)))
FROM (
    SELECT *, CASE
        WHEN user IS NULL OR item IS NULL THEN 'the user or the item is missing'
        WHEN score IS NULL THEN 'the score is missing or not a finite number'
        WHEN best <= 0 AND getvariable('scale') = 'ratio'
            THEN 'all of a user''s scores are negative or 0 (for logits or log-probabilities, --set scale=log)'
        WHEN hours IS NULL OR royalty IS NULL THEN getvariable('titles') || ' has no number for the item''s hours or royalty'
    END AS fault
    FROM rated
)
WHERE fault IS NOT NULL GROUP BY fault ORDER BY fault;
INSERT INTO notes
SELECT format(
    'Warning: negative scores count as a relevance of 0, in {:,} of the rows and {:,} of the baseline''s. '
    'For logits or log-probabilities, --set scale=log', count(*), count(*) FILTER (baseline)
)
FROM rated WHERE score < 0 AND best > 0 AND getvariable('scale') = 'ratio' HAVING count(*) > 0;
