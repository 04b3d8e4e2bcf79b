"""The `subspan` command."""
