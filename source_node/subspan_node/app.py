"""The node's web application."""

import asyncio
import secrets
from concurrent.futures import Executor

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from subspan.errors import SubspanError
from subspan.protocol.problems import RefusedError, as_refusal
from subspan_node.guard import Guard, problem_response
from subspan_node.node import Node
from subspan_node.pages import views
from subspan_node.routes import completions, status

_MOST_COMPLETIONS = 8


def create_app(node: Node, workers: Executor) -> FastAPI:
    app = FastAPI(openapi_url=None)
    app.state.node, app.state.workers = node, workers
    app.state.places = asyncio.Semaphore(_MOST_COMPLETIONS)
    app.state.form_key = secrets.token_urlsafe(32)
    app.state.templates = views.templates()
    for router in (status.router, completions.router, views.router):
        app.include_router(router)
    app.add_middleware(Guard)
    for family in (SubspanError, HTTPException, ClientDisconnect):
        app.add_exception_handler(family, _refuse)
    return app


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, SubspanError):
        return problem_response(as_refusal(error))
    if isinstance(error, HTTPException):
        detail = "The node has GET /, GET /v1/status and POST /v1/completions. Check the method and the path."
        return problem_response(RefusedError(error.status_code, "not-found", detail))
    return problem_response(RefusedError(400, "stalled", "The request broke off. Send it again."))
