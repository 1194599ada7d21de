-- Fastly's log streaming, as JSON Lines with these fields. Change the names below if your format has others.
--   {"timestamp": "%{strftime(\{"%Y-%m-%dT%H:%M:%S%z"\}, time.start)}V", "url": "%{json.escape(req.url)}V",
--    "response_status": %{resp.status}V, "response_body_size": %{resp.body_bytes_written}V,
--    "response_state": "%{fastly_info.state}V", "fastly_server": "%{server.identity}V",
--    "fastly_is_edge": %{if(fastly.ff.visits_this_service == 0, "true", "false")}V}
.read shared/lines.sql
CREATE VIEW log AS
SELECT
    id, j->>'timestamp' AS time, j->>'url' AS url, j->>'response_status' AS status, j->>'response_body_size' AS bytes,
    split_part(j->>'fastly_server', '-', -1) AS zone,  -- cache-fra1234-FRA. `server.datacenter` does as well.
    j->>'response_state' AS state,
    tier_of(regexp_replace(state, '(-CLUSTER|-WAIT|-REFRESH)+$', ''), 'HIT(-STALE|-SYNTH)?', 'MISS|PASS|HITPASS', unsure := 'NONE|(BG-)?ERROR.*') AS tier,
    (j->>'fastly_is_edge') IN ('false', '0') AS internal  -- A shield's line for an edge's miss.
FROM records;
