-- The rows of `candidates` that belong to the users in `users`, such as a sample.
.read shared/table.sql
FROM table_in('candidates') WHERE user::VARCHAR IN (SELECT user::VARCHAR FROM table_in('users'));
