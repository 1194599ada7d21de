-- The lines of the files `logs`, and macros for taking them apart. A vendor's query turns them into the view `log`:
--   id                  the line's id in `lines`
--   time, status, bytes as the log has them, or NULL if the line is in another format
--   url                 a path with its query string, or a whole URL
--   zone                the point of presence
--   state, tier         the vendor's cache status, and what `tier_of` makes of it
--   internal            whether the request came from the CDN itself, and not from a viewer
--   labels              other words by which the setting `shield` can name the line
-- Only time, status, bytes and url are required.
CREATE TABLE files AS
SELECT filename AS file, line FROM read_csv(
    setting('logs'), columns = {line: 'VARCHAR'}, delim = e'\n', quote = '', escape = '', header = false,
    auto_detect = false, strict_mode = false, filename = true, hive_partitioning = false
);

-- Joining files can leave a byte-order mark before any line, and truncating a live log can leave zeros.
CREATE VIEW all_lines AS
SELECT rowid AS id, file, regexp_replace(line, '^[\s\x00\x{FEFF}]+', '') AS line FROM files;
CREATE VIEW lines AS FROM all_lines WHERE line <> '' AND line NOT LIKE '#%';

-- A line as JSON, or NULL. Whatever is before the JSON, such as a syslog header, is skipped.
CREATE MACRO json_of(line) AS try_cast(line[instr(line, '{'):] AS JSON);
CREATE VIEW records AS SELECT id, json_of(line) AS j FROM lines;

-- Who served a request, by the first pattern that matches the whole of its cache status: `hit` is the edge, `parent`
-- a cache behind it, and `miss` the origin. `unsure` is for a status that does not say. NULL if none matches.
CREATE MACRO tier_of(state, hit, miss, parent := NULL, unsure := NULL) AS CASE
    WHEN regexp_full_match(state, hit, 'i') THEN 'hit'
    WHEN regexp_full_match(state, parent, 'i') THEN 'parent'
    WHEN regexp_full_match(state, miss, 'i') THEN 'miss'
    WHEN regexp_full_match(state, unsure, 'i') THEN 'unsure'
END;
