-- The table of deliveries: all that was delivered, recommended or not, and the cache that served it.
.read shared/window.sql
CREATE VIEW served AS
SELECT used.* REPLACE (coalesce(given.value, tier) AS tier) FROM used LEFT JOIN pairs('statuses') AS given ON lower(state) = given.key;

INSERT INTO faults
SELECT format('statuses must give hit, parent or miss, and not {}.', value) FROM pairs('statuses') WHERE value NOT IN ('hit', 'parent', 'miss');
INSERT INTO faults
SELECT if(
    state IS NULL, format('no cache status in {}, first at {}. The top of the vendor''s query says what to log.', total, line_of(first_id)),
    format('unknown cache status {0} in {1}, first at {2}. Say what it is, as in --set statuses={0}:miss', state[:40], total, line_of(first_id))
)
FROM (SELECT state, amount(count(*), sum(bytes)) AS total, min(id) AS first_id FROM served WHERE tier IS NULL GROUP BY ALL)
ORDER BY first_id LIMIT 5;
INSERT INTO faults
SELECT format('no cache status says who served a request: the log has only {}.', min(state))
FROM served HAVING bool_and(coalesce(tier = 'unsure', false));

INSERT INTO notes
SELECT format('Warning: {} count as misses, since the cache status {} does not say who served them.', amount(count(*), sum(bytes)), state)
FROM served WHERE tier = 'unsure' GROUP BY state ORDER BY state;
INSERT INTO notes
SELECT format('Warning: {} from a parent cache count as misses. --set parent=NAME names that cache.', amount(count(*), sum(bytes)))
FROM served WHERE tier = 'parent' AND getvariable('parent') IS NULL HAVING count(*) > 0;

SELECT
    zone, item,
    replace(coalesce(
        CASE tier WHEN 'hit' THEN coalesce(getvariable('hit'), 'hit') WHEN 'parent' THEN getvariable('parent') END,
        getvariable('miss'), 'miss'
    ), '{zone}', zone) AS cache,
    sum(bytes) / 1e9 AS gigabytes,
    date_trunc(coalesce(getvariable('per'), 'second'), served.time) AS time
FROM served
GROUP BY ALL
ORDER BY time, zone, item, cache;
