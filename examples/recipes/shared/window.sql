-- All requests from `start` up to `end`, accounted for.
.read shared/requests.sql
CREATE MACRO bound(name, text, otherwise) AS if(
    text IS NULL, otherwise::TIMESTAMPTZ,
    coalesce(moment(text::VARCHAR), error(name || ' must be a time such as 2031-05-01T18:00:00Z'))
);
SET VARIABLE start = bound('start', getvariable('start'), '-infinity');
SET VARIABLE "end" = bound('end', getvariable('end'), 'infinity');
CREATE TABLE judged AS
SELECT * EXCLUDE (url) REPLACE (coalesce(
    dropped, CASE WHEN time < getvariable('start') THEN 'before start' WHEN time >= getvariable('end') THEN 'from end on' END
) AS dropped)
FROM requests;
.read shared/account.sql
