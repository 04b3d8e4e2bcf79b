"""The coordinator's web pages: forms and tables that call the same functions as the REST API.

Start with `visitors`, which signs a browser in, and `rendering`, which fills the templates. Each other module
serves one group of pages. The pages use no JavaScript, except for the API's documentation.
"""
