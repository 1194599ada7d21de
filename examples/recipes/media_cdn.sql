-- Google's Media CDN, as JSON Lines. `cacheStatus` lists each cache that was asked, with the edge last. A zero is left out.
.read shared/lines.sql
CREATE VIEW log AS
SELECT
    id, j->>'timestamp' AS time, j->>'$.jsonPayload.metroIataCode' AS zone, j->>'$.httpRequest.requestUrl' AS url,
    coalesce(j->>'$.httpRequest.status', if(url IS NULL, NULL, '0')) AS status, coalesce(j->>'$.httpRequest.responseSize', '0') AS bytes,
    regexp_replace(j->>'$.jsonPayload.cacheStatus', ', *', '+', 'g') AS state,
    tier_of(
        state, '(\w+\+)*hit|(\+?(hit|stale|revalidated))+', '(\+?(fetch|miss|uncacheable|stale|revalidated|hit))+',
        parent := '(hit|stale|revalidated)(\+(miss|stale|revalidated|hit))+'
    ) AS tier,
    (j->>'$.jsonPayload.backendLatency') IS NOT NULL OR (j->>'$.resource.type') LIKE '%Origin' AS internal  -- A cache fill.
FROM records;
