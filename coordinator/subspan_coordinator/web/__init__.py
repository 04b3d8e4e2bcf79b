"""The HTTP machinery that the API's routes and the pages share.

Start with `middleware`, which every request passes through. `access` then decides who may call a route and
reads its body. `addresses` knows how members reach the coordinator, and `openapi` documents the API.
"""
