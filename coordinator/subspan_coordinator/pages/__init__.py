"""The pages: forms and tables over the functions of the REST API, with no script."""
