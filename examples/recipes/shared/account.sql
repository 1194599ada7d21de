-- Reports what became of the lines in `judged`, and leaves those that count in `used`.
CREATE VIEW used AS FROM judged WHERE dropped IS NULL;

CREATE TABLE IF NOT EXISTS files (file VARCHAR, line VARCHAR);  -- A query of your own need not have read `lines`.
CREATE MACRO line_of(id) AS coalesce((
    SELECT format('{}, line {}', file, id - min(rowid) + 1) FROM files GROUP BY file HAVING id BETWEEN min(rowid) AND max(rowid)
), 'the log');
CREATE MACRO amount(lines, bytes) AS format('{:,} line{} and {:,} bytes', lines, if(lines = 1, '', 's'), coalesce(bytes, 0)::BIGINT);

INSERT INTO notes SELECT 'Read ' || amount(count(*), sum(bytes)) || '.' FROM judged;
INSERT INTO notes SELECT 'Used ' || amount(count(*), sum(bytes)) || '.' FROM used;
INSERT INTO notes
SELECT format('Dropped {}: {}. The first is at {}.', total, dropped, line_of(first_id))
FROM (SELECT dropped, amount(count(*), sum(bytes)) AS total, min(id) AS first_id FROM judged WHERE dropped NOT NULL GROUP BY ALL)
ORDER BY first_id;
INSERT INTO notes
SELECT format('No zone in {}, so they are in the zone *. --set zone=NAME names it.', amount(count(*), sum(bytes)))
FROM used WHERE zone = '*' AND getvariable('zone') IS NULL HAVING count(*) > 0;

INSERT INTO faults
SELECT format('{} is in another format: this query finds no {} in it.', line_of(first_id), lacks)
    || if(EXISTS (FROM used), format(' --set unreadable={} allows that many such lines.', lines), '')
FROM (SELECT count(*) AS lines, min(id) AS first_id, arg_min(lacks, id) AS lacks FROM judged WHERE dropped = 'in another format')
WHERE lines > coalesce(getvariable('unreadable'), '0')::BIGINT;
INSERT INTO faults SELECT 'no line was used.' WHERE NOT EXISTS (FROM used);
