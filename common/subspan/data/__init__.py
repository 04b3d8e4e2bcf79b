"""Represent the input, and decide what it holds.

Every input becomes `Observations`: the observed cells of one matrix, with optional *labels* for its rows and
columns. A *table* has columns in their own units, and a *matrix* has one unit throughout. A column of text
with a few *levels* is coded by number. A column that cannot be modelled, such as names or dates, is
*carried*: it is returned unchanged, and never leaves a site. Models see *variables*, which are the coded and
scaled columns, with one indicator for each level of a category.

Read the modules in the order that the data passes through them:

1. `observations` and `annotations` hold the input. `conversion`, `frames` and `containers` read Python's
   containers. Every reader leaves it to `column_types` and `missing_codes` to say what the cells mean.
2. `schema` infers the `Schema` that all later steps read, using `kinds`, `units` and `times`.
3. `coding`, `censoring`, `outliers`, `transforms` and `variables` turn columns into variables.

`labels`, `axes` and `lookup` match labels between sites, and `blocks` is how writers receive a result.
"""
