-- JSON Lines, here with the field names of Cloudflare's Logpush and its RFC 3339 times. Needs `logs`.
CREATE VIEW log AS
SELECT
    EdgeStartTimestamp AS time,
    EdgeColoCode AS zone,  -- Map these to the zones of your `links`.
    ClientRequestURI AS url,
    EdgeResponseStatus AS status,
    EdgeResponseBytes AS bytes
FROM read_ndjson(getvariable('logs'), columns = {
    EdgeStartTimestamp: 'TIMESTAMPTZ', EdgeColoCode: 'VARCHAR', ClientRequestURI: 'VARCHAR',
    EdgeResponseStatus: 'INTEGER', EdgeResponseBytes: 'BIGINT'
});
