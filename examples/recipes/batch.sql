-- A batch service's JSON Lines, here Amazon Personalize's: parallel lists of items and scores. Needs `lists`.
-- A user for whom the job failed has no lists, and so gets no rows.
CREATE VIEW scores AS
SELECT input.userId AS user, unnest(output.recommendedItems) AS item, unnest(output.scores) AS score
FROM read_ndjson(setting('lists'), columns = {
    input: 'STRUCT(userId VARCHAR)', output: 'STRUCT(recommendedItems VARCHAR[], scores DOUBLE[])'
});
