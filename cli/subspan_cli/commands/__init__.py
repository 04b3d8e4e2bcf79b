"""The commands, as functions whose docstrings are their help texts. `subspan_cli.main` lists them.

They import the numerical libraries only when they run, so that `--help` is fast.
"""
