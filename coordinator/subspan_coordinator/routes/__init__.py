"""The REST API, with one module for each resource. The pages call the same functions.

A route's parameter of a type such as `AsAdmin` or `AsMember` checks the caller's token, and gives a `Visit`:
the caller together with the study. A route's docstring is its description in the OpenAPI document. Start with
`summaries`, where summaries come in, and `completions`, where targets are filled.
"""
