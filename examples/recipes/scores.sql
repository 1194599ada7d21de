-- A table of scores in Parquet or CSV: a row for each user and item, or a list of `recommendations` for each user.
-- Needs `lists`. The settings `user`, `item` and `score` name the columns, if their names are not among those below.
.read shared/table.sql
CREATE VIEW saved AS FROM table_in('lists');
SET VARIABLE present = (SELECT list(column_name) FROM (DESCRIBE saved));
CREATE TABLE flat AS FROM query(if(
    'recommendations' IN getvariable('present'),
    'SELECT * EXCLUDE (recommendations), unnest(recommendations, recursive := true) FROM saved',
    'FROM saved'
));
SET VARIABLE present = (SELECT list(column_name) FROM (DESCRIBE flat));

-- The column that a setting gives, or else the first of the usual names that the table has.
CREATE MACRO column_for(name, given, usual) AS coalesce(
    flatten([
        [label FOR label IN getvariable('present') IF lower(replace(label, '_', '')) = lower(replace(wanted, '_', ''))]
        FOR wanted IN if(given IS NULL, usual, [given::VARCHAR])
    ])[1],
    error(format('no column for the {0} among {1}. Name it with --set {0}=COLUMN', name, getvariable('present')))
);
SET VARIABLE "user" = column_for('user', getvariable('user'), ['user', 'user_id']);
SET VARIABLE item = column_for('item', getvariable('item'), ['item', 'item_id', 'movie_id']);
SET VARIABLE score = column_for('score', getvariable('score'), ['score', 'prediction', 'rating']);
CREATE VIEW scores AS
SELECT flat[getvariable('user')] AS user, flat[getvariable('item')] AS item, flat[getvariable('score')] AS score FROM flat;
