"""The demo, which runs a whole federation on one machine with the real commands.

Start with `federation`. It reads and scores its data with `case`, and starts commands with `processes`.
"""
