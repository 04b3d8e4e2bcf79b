"""A fitted imputer for tables, which can be saved and applied to new rows or to tables larger than memory.

`fitting.py` has `fit`, which keeps the row-wise models of `complete`. `imputer.py` applies them to new rows,
and `findings.py` notes how those rows differ from the training rows. `codec.py` and `storage.py` save an
imputer. `large_tables.py` fills a file in batches, which `subspan.io.batches` reads and writes.
"""
