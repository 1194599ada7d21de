-- Spark's recommendForAllUsers, saved as Parquet: a list of (item, rating) for each user. Needs `lists`.
CREATE VIEW scores AS
SELECT userId AS user, entry.movieId AS item, entry.rating AS score
FROM (SELECT userId, unnest(recommendations) AS entry FROM read_parquet(getvariable('lists')));
