"""The operations on studies and stored targets that both the routes and the pages call.

An action takes a `Visit`, opens the transactions that it needs and writes the audit log. Start with
`changes`, which creates and updates a study.
"""
