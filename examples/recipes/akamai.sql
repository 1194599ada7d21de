-- Akamai's DataStream 2, as JSON Lines. In `breadcrumbs`, c=o is the origin, and c, p and w are caches behind the edge.
.read shared/lines.sql
CREATE VIEW log AS
SELECT
    id, j->>'reqTimeSec' AS time, j->>'serverCountry' AS zone, j->>'statusCode' AS status, j->>'bytes' AS bytes,
    '/' || ltrim(j->>'reqPath', '/') || coalesce('?' || (j->>'queryStr'), '') AS url, j->>'cacheStatus' AS state,
    regexp_extract_all(try(url_decode(j->>'breadcrumbs')), '\bc=(\w)', 1) AS hops,
    if(state = '0' AND hops && ['c', 'p', 'w'] AND NOT 'o' IN hops, 'parent', tier_of(state, '1', '0')) AS tier,
    (j->>'isMidgress') = '1' AS internal, [j->>'edgeIP', j->>'cliIP'] AS labels
FROM records;
