"""The node's web server, which listens on loopback and refuses requests from other web pages.

Listening on loopback keeps other machines out, but not a page that is open in the steward's browser. `Guard`
therefore checks the host name and the origin of every request.
"""

import asyncio
import os
import re
import secrets
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI, Request, Response
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from subspan.errors import InputError, SubspanError
from subspan.protocol.problems import PROBLEM_MEDIA_TYPE, RefusedError, as_refusal
from subspan.protocol.schemas import PROTOCOL, PROTOCOL_HEADER
from subspan.serving.pages import SECURITY_HEADERS
from subspan.serving.workers import Workers
from subspan.wording import option
from subspan_node import api
from subspan_node.node import Node
from subspan_node.pages import views

_HOST = "127.0.0.1"
_GRACE_SECONDS = 2
_MOST_COMPLETIONS = 8
# Any port is accepted, since an SSH tunnel may use a different one.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]+)?", re.IGNORECASE)
_FOLLOWED_LINK = ("GET", "/", "document")
# The opener policy denies access to a page that opens this one in a window.
_HEADERS = {**SECURITY_HEADERS, PROTOCOL_HEADER: PROTOCOL, "Cross-Origin-Opener-Policy": "same-origin"}


@contextmanager
def serving(node: Node, port: int) -> Iterator[str]:
    """Serve the node and yield its address. The server has its own thread, so signals reach the node."""
    try:
        listener = socket.create_server((_HOST, port))
    except OSError as error:
        raise InputError(
            f"The node cannot listen on port {port} ({os.strerror(error.errno or 0)}). "
            f"Give another {option('port')}, or none to take a free one."
        ) from None
    workers = Workers(1)
    config = uvicorn.Config(
        create_app(node, workers),
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_GRACE_SECONDS,
    )
    server = uvicorn.Server(config)
    address = f"http://{_HOST}:{listener.getsockname()[1]}"
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield address
    finally:
        server.should_exit = True
        workers.shutdown(cancel_futures=True)
        thread.join(2 * _GRACE_SECONDS)


def create_app(node: Node, workers: Executor) -> FastAPI:
    app = FastAPI(openapi_url=None)
    app.state.node, app.state.workers = node, workers
    app.state.places = asyncio.Semaphore(_MOST_COMPLETIONS)
    app.state.form_key = secrets.token_urlsafe(32)
    app.state.templates = views.templates()
    for router in (api.router, views.router):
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
    return problem_response(RefusedError(400, "stalled", "The request was cut off. Send it again."))


def problem_response(refusal: RefusedError) -> Response:
    headers = {"Retry-After": str(refusal.retry_after)} if refusal.retry_after else None
    return Response(refusal.problem().model_dump_json(), refusal.status, headers, PROBLEM_MEDIA_TYPE)


class Guard:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        fault = _fault(scope) if scope["type"] == "http" else None
        answer = problem_response(RefusedError(403, "forbidden", fault)) if fault else self._app
        await answer(scope, receive, send_guarded)


def _fault(scope: Scope) -> str | None:
    headers = Headers(scope=scope)
    host = headers.get("host", "")
    # This prevents DNS rebinding, in which another site points its own name at 127.0.0.1.
    if not _LOOPBACK.fullmatch(host):
        return "The node answers only as 127.0.0.1 or localhost. Open the address that it printed."
    # Browsers count another port of this machine as the same site, so the same origin is required.
    is_foreign = (
        headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        or headers.get("origin", f"http://{host}") != f"http://{host}"
    )
    is_followed_link = (scope["method"], scope["path"], headers.get("sec-fetch-dest")) == _FOLLOWED_LINK
    if is_foreign and not is_followed_link:
        return "The node takes no request from another web page. Open the address that it printed."
    return None
