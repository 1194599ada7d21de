-- Each line of any vendor's `log` as a request: its title, its zone, and why it is dropped, if it is.

-- A time as text, or in Unix seconds, milliseconds, microseconds or nanoseconds.
CREATE MACRO moment(text) AS CASE
    WHEN text SIMILAR TO '\d{10}(\d{3}){0,3}(\.\d+)?' THEN make_timestamp(rpad(replace(text, '.', ''), 16, '0')::BIGINT)::TIMESTAMPTZ
    WHEN text SIMILAR TO '\d{4}-.*' THEN try_cast(text AS TIMESTAMPTZ)
    ELSE try_strptime(text, '%d/%b/%Y:%H:%M:%S %z')
END;
CREATE MACRO whole(text) AS if(text SIMILAR TO '\d+(\.0+)?', try_cast(text AS BIGINT), NULL);

SET VARIABLE title = if(
    getvariable('title') NOT LIKE '%(%', error('title needs a group in brackets around the id, as in ^/titles/([^/]+)/'),
    coalesce(getvariable('title'), '^/titles/([^/?]+)/')
);
SET VARIABLE shield = [trim(word) FOR word IN string_split(lower(coalesce(getvariable('shield'), 'shield')), ',')];

CREATE VIEW requests AS
WITH typed AS (
    SELECT
        id, moment(time::VARCHAR) AS time, whole(status::VARCHAR) AS status, whole(bytes::VARCHAR) AS bytes,
        regexp_replace(url, '^\w+://[^/]*', '') AS path, regexp_extract(path, getvariable('title'), 1) AS encoded,
        nullif(nullif(zone::VARCHAR, ''), '-') AS place, state, tier,
        internal OR [lower(word) FOR word IN list_append(labels, place)] && getvariable('shield') AS internal
    FROM (
        FROM log UNION ALL BY NAME  -- The columns that a vendor may leave out.
        SELECT 0 AS id, '' AS zone, '' AS state, '' AS tier, false AS internal, [''] AS labels WHERE false
    )
)
SELECT
    id, time, bytes, path AS url, state, tier,
    coalesce(getvariable('zone'), named.value, (SELECT value FROM pairs('zones') WHERE key = '*'), place, '*') AS zone,
    try(url_decode(encoded)) AS item,
    concat_ws(
        ', ', if(time IS NULL, 'time', NULL), if(status IS NULL, 'HTTP status', NULL),
        if(path IS NULL, 'URL', NULL), if(bytes IS NULL, 'bytes', NULL)
    ) AS lacks,
    CASE
        WHEN internal THEN 'from a shield or a subrequest'
        WHEN time IS NOT NULL AND status NOT IN (200, 206) THEN 'HTTP status not 200 or 206'
        WHEN lacks <> '' THEN 'in another format'
        WHEN item = '' THEN 'URL does not match title=' || getvariable('title')
        WHEN item IS NULL THEN 'title is not UTF-8'
        WHEN bytes = 0 THEN 'no bytes'
    END AS dropped
FROM typed LEFT JOIN pairs('zones') AS named ON lower(place) = named.key;
