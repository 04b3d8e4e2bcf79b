"""The REST API: one module for each resource. The pages call these same functions."""
