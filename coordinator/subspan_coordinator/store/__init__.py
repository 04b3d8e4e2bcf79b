"""What the coordinator keeps, in SQLite or PostgreSQL. Functions work in their caller's transaction."""
