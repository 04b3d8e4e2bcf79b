"""The readers and writers of data files, with one module for each family of formats.

A module's `CODEC` decodes a file into a table of cells or an array, and writes a result. The reader also
returns the file's *form*: whatever the writer needs to reproduce the file with only its gaps changed.

Start with `base`, which defines that contract, and `matrix_market`, which is the shortest example. `arrays`
and `libraries` hold shared code, and `subspan.io.registry` lists the formats.
"""
