"""Read and write a table a batch of rows at a time, so that memory does not grow with its length.

`base.py` has the contract. `opening.py` chooses between the readers in `delimited.py` and `parquet.py`. A
sample, or a batch, is a small file of the table's own format, which the ordinary readers interpret.
`joining.py` appends the batches' results to the output files.
"""
