-- CloudFront's standard logs: two lines of comment, then fields between tabs. Needs `logs`.
CREATE VIEW log AS
SELECT
    (date || ' ' || time)::TIMESTAMPTZ AS time,
    edge[:3] AS zone,  -- FRA56-P1 is in Frankfurt. Map these to the zones of your `links`.
    path || '?' || query AS url,
    status::INTEGER AS status,
    bytes::BIGINT AS bytes  -- With the response's headers.
FROM read_csv(
    getvariable('logs'), delim = '\t', quote = '', skip = 2, header = false, all_varchar = true,
    names = ['date', 'time', 'edge', 'bytes', 'ip', 'method', 'host', 'path', 'status', 'referer', 'agent', 'query']
);
