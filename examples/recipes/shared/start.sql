-- What every query may use. query.py prints the notes, and writes no table if there is a fault.
CREATE TABLE notes (text VARCHAR);
CREATE TABLE faults (text VARCHAR);

-- A setting that must be given.
CREATE MACRO setting(name) AS coalesce(getvariable(name)::VARCHAR, error('this query needs --set ' || name || '=...'));

-- A setting of the form KEY:VALUE,KEY:VALUE, as a table.
CREATE MACRO pairs(name) AS TABLE
SELECT
    lower(trim(regexp_extract(pair, '(.*):', 1))) AS key,
    if(
        pair SIMILAR TO '.+:[^:]+' AND count(*) OVER (PARTITION BY key) = 1, trim(regexp_extract(pair, '[^:]*$')),
        error(name || ' must have the form KEY:VALUE,KEY:VALUE with each key once, but has ' || pair)
    ) AS value
FROM (SELECT unnest(string_split(getvariable(name)::VARCHAR, ',')) AS pair);
