-- The traffic table of `qpq settle` under a discount, from URLs such as /titles/ITEM/7.ts?play=ID&rec=new
-- `play` is the same for all segments of one play. `rec` is there only if the play followed a
-- recommendation: `new` for a title outside that user's baseline, and otherwise `old`.
.read shared/requests.sql
CREATE TABLE judged AS
SELECT
    regexp_extract(url, '[?&]play=([^&]+)', 1) AS play,
    regexp_extract(url, '[?&]rec=(new|old)(&|$)', 1) AS mark,
    regexp_matches(url, '^[^?]*(\.m3u8|\.mpd|/manifest)(\?|$)', 'i') AS manifest,
    * EXCLUDE (url) REPLACE (coalesce(dropped, if(mark = '', 'URL has no rec=new or rec=old', NULL)) AS dropped)
FROM requests;
.read shared/account.sql

CREATE TABLE plays AS
SELECT
    min(time) AS time,  -- A play belongs to the window in which it began.
    arg_min(zone, (time, zone)) AS zone,
    item, mark, sum(bytes) AS bytes, bool_and(manifest) AS only_manifests
FROM used
GROUP BY item, play, mark;

INSERT INTO faults
SELECT format('a URL has rec= and no play=, at {}.', line_of(first_id))
FROM (SELECT min(id) AS first_id FROM used WHERE play = '' HAVING count(*) > 0);
INSERT INTO notes
SELECT format(
    'Warning: the segments lack their marks, so the GB are too low: {:,} of {:,} plays have only a manifest. '
    'Players do not copy a manifest''s query string, so put play= and rec= in each segment''s URL.',
    count(*), (SELECT count(*) FROM plays)
)
FROM plays JOIN (
    SELECT item, avg(bytes) AS segment FROM judged WHERE dropped LIKE 'URL has no rec%' AND play = '' AND NOT manifest GROUP BY item
) USING (item)
WHERE only_manifests OR bytes < segment / 100  -- A manifest can have any name.
HAVING count(*) > 0;

SELECT time, zone, item, count(*) AS requests, if(mark = 'new', requests, 0) AS discounted, sum(bytes) / 1e9 AS gigabytes
FROM plays
GROUP BY time, zone, item, mark
ORDER BY ALL;
