"""The node's routes, one resource a file."""
