-- Each user's list under a deal on the saving: the same as Ranker.rank gives with seed=user and the items in id order.
-- Needs `ranker`, the path of ranker.json, `users` (user, zone, slots) and `candidates` (user, item, revenue, and size
-- for a title that the catalogue lacks). It ignores the window, and ranks by revenue in a zone without a deal.
.read shared/table.sql
CREATE TABLE rule AS FROM read_json(setting('ranker'), maximum_object_size = 2000000000, columns = {
    format: 'VARCHAR', version: 'INT', price: 'DOUBLE',
    mixes: 'STRUCT(share DOUBLE[], weight DOUBLE[], chance DOUBLE[])',
    items: 'STRUCT(item VARCHAR[], size DOUBLE[])',
    zones: 'STRUCT(zone VARCHAR[], route INT[], origin_cost DOUBLE[], reference DOUBLE[], metered INT[])',
    links: 'STRUCT(route INT[], cache INT[], cost DOUBLE[])',
    placement: 'STRUCT(cache INT[], item INT[], share DOUBLE[])'
});
CREATE TABLE mixes AS SELECT *, sum(chance) OVER (ORDER BY place) - chance AS low FROM (
    SELECT unnest(mixes.share) AS share, unnest(mixes.weight) AS weight, unnest(mixes.chance) AS chance,
        generate_subscripts(mixes.share, 1) AS place FROM rule);
CREATE TABLE items AS
SELECT unnest(items.item) AS item, unnest(items.size) AS size, generate_subscripts(items.item, 1) - 1 AS place FROM rule;
CREATE TABLE zones AS SELECT unnest(zones.zone) AS zone, unnest(zones.route) AS route,
    unnest(zones.origin_cost) AS origin_cost, unnest(zones.reference) AS reference, unnest(zones.metered) AS metered FROM rule;
CREATE TABLE links AS SELECT unnest(links.route) AS route, unnest(links.cache) AS cache, unnest(links.cost) AS cost,
    generate_subscripts(links.cost, 1) AS place FROM rule;
CREATE TABLE placement AS
SELECT unnest(placement.cache) AS cache, unnest(placement.item) AS item, unnest(placement.share) AS share FROM rule;

-- Each user draws a mix by the first 48 bits of the SHA-256 of its id.
CREATE TABLE viewers AS
SELECT user::VARCHAR AS user, slots::INT AS slots, min_relevance,
    if(zone::VARCHAR IN (SELECT zone FROM zones), zone::VARCHAR, '*') AS zone,
    (SELECT max(place) FROM mixes WHERE low <= ('0x' || sha256(given.user::VARCHAR)[:12])::BIGINT / 2 ** 48) AS mix
FROM (FROM table_in('users') UNION ALL BY NAME SELECT NULL AS zone, NULL AS min_relevance WHERE false) AS given;
CREATE VIEW offered AS
SELECT viewers.*, given.item::VARCHAR AS item, revenue::DOUBLE AS revenue, items.place, route, origin_cost, reference, metered,
    coalesce(items.size, given.size::DOUBLE) AS size
FROM (FROM table_in('candidates') UNION ALL BY NAME SELECT NULL AS size WHERE false) AS given
JOIN viewers ON viewers.user = given.user::VARCHAR LEFT JOIN items ON items.item = given.item::VARCHAR LEFT JOIN zones USING (zone);

-- Each cache on a route serves its share of what the earlier ones lack, and the origin serves the rest.
CREATE TABLE cached AS
SELECT route, item AS place, sum(lacking * share * cost ORDER BY link) AS cost, product(1 - share) AS missing FROM (
    SELECT route, item, share, cost, links.place AS link, coalesce(product(1 - share) OVER (
        PARTITION BY route, item ORDER BY links.place ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING), 1) AS lacking
    FROM (SELECT DISTINCT route, place AS item FROM offered) JOIN links USING (route) JOIN placement USING (cache, item)
) GROUP BY ALL;

INSERT INTO faults SELECT 'ranker is not a ranker.json of version 1' FROM rule WHERE (format, version) IS DISTINCT FROM ('qpq-ranker', 1);
INSERT INTO faults SELECT 'the user ' || user || ' has a min_relevance, which only Ranker.rank can meet'
FROM viewers WHERE min_relevance IS NOT NULL LIMIT 1;
INSERT INTO faults SELECT 'the item ' || item || ' lacks its revenue, or is outside the catalogue and lacks its size'
FROM offered WHERE revenue IS NULL OR NOT isfinite(revenue) OR (route IS NOT NULL AND NOT coalesce(size > 0, false)) LIMIT 1;

SELECT user, row_number() OVER (PARTITION BY user ORDER BY score DESC, item) AS position, item FROM (
    SELECT user, item, slots,
        coalesce(cached.cost, 0) + coalesce(missing, 1) * origin_cost AS per_gb,
        price - share * metered * (reference - per_gb) AS fee,
        revenue + coalesce(size * (weight * (fee - per_gb) - fee), 0) AS score
    FROM offered CROSS JOIN (SELECT price FROM rule) LEFT JOIN cached USING (route, place) LEFT JOIN mixes ON mixes.place = mix
) QUALIFY position <= slots ORDER BY user, position;
