-- A sample of about `size` rows of the table `users`, whose weights stand for everybody. `salt` draws another.
-- A user's chance follows its weight, and is raised in a small zone, which gets about `per_zone` users (20).
.read shared/table.sql
WITH everybody AS (
    SELECT * REPLACE (coalesce(zone::VARCHAR, '*') AS zone, coalesce(weight::DOUBLE, 1) AS weight)
    FROM (FROM table_in('users') UNION ALL BY NAME SELECT NULL AS zone, NULL AS weight WHERE false)
), chances AS (
    SELECT *, sum(weight) OVER (PARTITION BY zone) AS zone_weight, least(1, weight * greatest(
        setting('size')::DOUBLE / sum(weight) OVER (), coalesce(getvariable('per_zone')::DOUBLE, 20) / zone_weight
    )) AS chance
    FROM everybody WHERE weight > 0
), drawn AS (
    FROM chances WHERE ('0x' || sha256(concat(getvariable('salt'), '/', user))[:12])::BIGINT / 2 ** 48 < chance
)
SELECT * EXCLUDE (zone_weight, chance)
    REPLACE (weight / chance * zone_weight / sum(weight / chance) OVER (PARTITION BY zone) AS weight)
FROM drawn ORDER BY user;
