-- The table of `--observed` and `--observed-during`, for a log with no cache status: all that was delivered.
.read shared/window.sql
SELECT zone, item, sum(bytes) / 1e9 AS gigabytes FROM used GROUP BY ALL ORDER BY ALL;
