-- Lines in the `combined` format of nginx and Varnish, with any further words. The zone is the first plain word, and
-- the cache status the first that the macro `handling` knows. A second status is the parent's. Each may be missing.
CREATE MACRO is_number(word) AS regexp_matches(word, '^[\d.]+\.\d+(,|:\d+)?$|:.*:');  -- A duration or an address.
CREATE VIEW log AS
WITH split AS (
    SELECT id, split_part(line, ' ', 1) AS client, regexp_extract(
        line, '\[([^\[\]]+)\] "((?:[^"\\]|\\.)*)" (\d+|-) (\d+|-)(?: "(?:[^"\\]|\\.)*" "(?:[^"\\]|\\.)*"|$| ([^"]))(.*)',
        ['time', 'request', 'status', 'bytes', 'initial', 'rest']
    ) AS field
    FROM lines
), worded AS (
    SELECT *,
        regexp_extract_all(field.initial || field.rest, '(?:"(?:[^"\\]|\\.)*"|[^\s"])+') AS words,
        [regexp_replace(word, '^\w+=|"', '', 'g') FOR word IN words] AS bare,  -- cache="HIT" is HIT.
        -- A viewer may have written a field in quotes: nginx's `main` format ends in X-Forwarded-For.
        [regexp_replace(word, '^\w+=', '') FOR word IN words IF NOT contains(word, '"')] AS unquoted,
        [word FOR word IN words IF NOT (regexp_matches(word, '["=]') OR is_number(word) OR handling(word) NOT NULL)][1] AS zone,
        [word FOR word IN unquoted IF handling(word) <> 'unsure'] AS known,
        [word FOR word IN bare[coalesce(list_position(words, zone), 0) + 1:] IF NOT is_number(word)] AS after_zone
    FROM split
)
SELECT
    id, zone, field.time AS time, replace(field.status, '-', '0') AS status, replace(field.bytes, '-', '0') AS bytes,
    replace(regexp_extract(field.request, '^\S+ (\S+)', 1), '\x', '%') AS url,  -- nginx logs a raw byte as \xC3.
    coalesce(known[1], [word FOR word IN bare IF handling(word) <> 'unsure'][-1], after_zone[if(zone IS NULL, -1, 1)]) AS state,
    if(handling(state) = 'miss' AND handling(known[2]) = 'hit', 'parent', handling(state)) AS tier,
    list_append(unquoted, client) AS labels
FROM worded;
