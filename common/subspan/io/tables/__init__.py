"""Finding the layout of a table among a file's cells, and writing a result back in that layout.

This package uses *line* and *field* for positions in the file, as in a CSV file, whatever the format is.
*Row* and *column* always refer to the matrix. In a *wide* table each line is a row, and in a *long* table
each line is one cell. The *key* is the set of fields that label the rows.

Start with `interpret`, which lists the steps from a `table.Table` to a matrix. The way back starts in
`sheet`. A guess is made only on strong evidence; otherwise the error names the option that settles the
question.
"""
