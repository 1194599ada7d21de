-- Spark's recommendForAllUsers, saved as Parquet: a list of (item, rating) for each user. `scores` reads that too.
.read scores.sql
