-- The table of `--observed` and `--observed-during`: all that was delivered, recommended or not, from
-- `start` up to `end`. URLs begin with /titles/ITEM/.
SELECT zone, url_decode(regexp_extract(url, '^/titles/([^/]+)/', 1)) AS item, sum(bytes) / 1e9 AS gigabytes
FROM log
WHERE status IN (200, 206) AND item <> ''
    AND time >= coalesce(getvariable('start'), '-infinity')::TIMESTAMPTZ
    AND time < coalesce(getvariable('end'), 'infinity')::TIMESTAMPTZ
GROUP BY ALL
ORDER BY ALL;
