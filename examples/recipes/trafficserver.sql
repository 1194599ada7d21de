-- Traffic Server's `squid` format, as text: `traffic_logcat` makes that of a binary log. An eleventh word is the zone.
--   %<cqtq> %<ttms> %<chi> %<crc>/%<pssc> %<psql> %<cqhm> %<cquc> %<caun> %<phr>/%<shn> %<psct>
.read shared/lines.sql
CREATE VIEW log AS
SELECT
    id, word[1] AS time, split_part(word[4], '/', 2) AS status, word[5] AS bytes, word[7] AS url, word[11] AS zone,
    split_part(word[4], '/', 1) AS state,
    tier_of(  -- An error in mid-response, such as a viewer's leaving, hides the result. The route still tells it.
        if(state LIKE 'ERR%', split_part(word[9], '/', 1), state), 'TCP_((MEM|DISK|CF|IMS|REFRESH|REF(RESH)?_FAIL)_)?HIT|NONE',
        'TCP_((EXPIRED|IMS|REFRESH|CLIENT_REFRESH|SWAPFAIL)_)?MISS|TCP_CLIENT_REFRESH|DIRECT|\w*PARENT\w*', unsure := 'EMPTY'
    ) AS tier,
    list_append(word[11:], word[3]) AS labels
FROM (SELECT id, regexp_extract_all(replace(line, '; ', ';'), '\S+') AS word FROM lines);  -- text/html; charset=utf-8
