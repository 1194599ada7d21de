-- The traffic table of `qpq settle`, from URLs such as /titles/ITEM/7.ts?play=ID&rec=new
-- `play` is the same for all segments of one play. `rec` is there only if the play followed a
-- recommendation: `new` for a title outside that user's baseline, and otherwise `old`.
WITH plays AS (
    SELECT
        min(time) AS time,  -- A play belongs to the window in which it began.
        arg_min(zone, (time, zone)) AS zone,
        url_decode(regexp_extract(url, '^/titles/([^/]+)/', 1)) AS item,
        regexp_extract(url, '[?&]play=([^&]+)', 1) AS play,
        regexp_extract(url, '[?&]rec=(new|old)(&|$)', 1) AS mark,
        sum(bytes) AS bytes
    FROM log
    WHERE status IN (200, 206) AND item <> '' AND mark <> ''
    GROUP BY item, play, mark
)
SELECT
    time, zone, item,
    count(if(play = '', error('a URL has rec= and no play='), play)) AS requests,
    if(mark = 'new', requests, 0) AS discounted,
    sum(bytes) / 1e9 AS gigabytes
FROM plays
GROUP BY time, zone, item, mark
ORDER BY ALL;
