"""Server code that the coordinator and the node share. It does not depend on a web framework.

A *target* is the matrix or table to complete. A *stored target* is kept at the coordinator as a list of
*batches* of observations. An *answer* is an encoded response that a worker process has prepared.

Start with `completions.answer`, which follows a request from its body (`bodies`, `uploads`) to its response
(`answers`). `workers` runs such calls in other processes, and `batches` handles stored targets.
"""
