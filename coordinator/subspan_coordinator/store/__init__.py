"""The coordinator's persistent state, in SQLite or PostgreSQL.

Start with `tables`, which defines the schema, and `database`, which opens transactions. Each other module
queries one kind of record, within the transaction that its caller passes as `session`.
"""
