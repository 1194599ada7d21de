-- Cloudflare's Logpush of HTTP requests, as JSON Lines, with any of its forms of time.
.read shared/lines.sql
CREATE VIEW log AS
SELECT
    id, j->>'EdgeStartTimestamp' AS time, j->>'EdgeColoCode' AS zone, j->>'ClientRequestURI' AS url,
    j->>'EdgeResponseStatus' AS status, j->>'EdgeResponseBytes' AS bytes, j->>'CacheCacheStatus' AS state,
    tier_of(state, 'hit|stream_hit|stale|updating|revalidated', 'miss|expired|bypass|ignored|dynamic|deferred', unsure := 'unknown|none') AS tier,
    (j->>'ClientRequestSource') <> 'eyeball' AS internal  -- Such as a worker's subrequest.
FROM records;
