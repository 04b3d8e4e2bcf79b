"""The demo: a whole federation on one machine, made of the real commands."""
