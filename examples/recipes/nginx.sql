-- nginx's `combined` or `main` format, and then a zone and the cache status. Here the zone is east.
--   log_format edge '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
--                   '"$http_referer" "$http_user_agent" east $upstream_cache_status';
-- Behind a shield, add its status as a third word, such as $upstream_http_x_cache_status.
.read shared/lines.sql
CREATE MACRO handling(word) AS tier_of(word, 'HIT|STALE|UPDATING|REVALIDATED', 'MISS|EXPIRED|BYPASS', unsure := '-');
.read shared/combined.sql
