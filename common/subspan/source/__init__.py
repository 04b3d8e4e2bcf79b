"""The work at a site: reduce its data to the summary that it sends.

A *summary* is a set of typed *parts*, with a count of observations. Each part is about one *side* of the
data: its rows or its columns. In a table, a *variable* is a column as it is fitted, so a category has one
variable for each level. A site's *policy* limits what may leave, whatever the study asks for.

Start with `summarize`, which calls `preparation` and then `subspaces` (or `privacy`, under differential
privacy). `summary` and `parts` define what leaves, and `enforcement` applies the policy. `moments` is the
optional part for a table, which `moment_fitting` computes.
"""
