-- nginx's `combined` format. The first word after it, if there is one, is the zone. Needs `logs`.
CREATE VIEW log AS
SELECT
    strptime(field.time, '%d/%b/%Y:%H:%M:%S %z') AS time,
    field.zone AS zone,
    if(field.time = '', error('a line is in another format'), split_part(field.request, ' ', 2)) AS url,
    field.status::INTEGER AS status,
    field.bytes::BIGINT AS bytes
FROM (
    SELECT regexp_extract(
        line, '\[([^\]]+)\] "([^"]*)" (\d+) (\d+) "[^"]*" "[^"]*" ?(\S*)', ['time', 'request', 'status', 'bytes', 'zone']
    ) AS field
    FROM read_csv(
        getvariable('logs'), columns = {line: 'VARCHAR'}, delim = '\t', quote = '', header = false, auto_detect = false
    )
);
