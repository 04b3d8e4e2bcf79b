"""The middleware around every request, and the translation of errors into responses.

An error becomes an RFC 9457 problem document, or an HTML page if a page was requested.
"""

import asyncio
import logging
import re
import time
import uuid
from collections.abc import Sequence
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from sqlalchemy.exc import DataError, InterfaceError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from subspan import __version__
from subspan.errors import SubspanError
from subspan.protocol.problems import PROBLEM_MEDIA_TYPE, RefusedError, as_refusal
from subspan.protocol.schemas import FORMAT, FORMAT_HEADER, PROTOCOL, PROTOCOL_HEADER
from subspan.serving.pages import SECURITY_HEADERS
from subspan_coordinator import compat
from subspan_coordinator.monitoring import Metrics, log, logger, request_id
from subspan_coordinator.pages.rendering import is_page, refusal_page
from subspan_coordinator.pages.visitors import to_sign_in
from subspan_coordinator.web.access import notes_of
from subspan_coordinator.web.addresses import mount

_PLAIN_ID = re.compile(r"[0-9A-Za-z][0-9A-Za-z._-]{0,47}")
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE")
_VERSIONS = {PROTOCOL_HEADER: PROTOCOL, FORMAT_HEADER: str(FORMAT)}
_PROBES = ("/healthz", "/readyz")
_UNTRANSLATABLE = "22P05"  # PostgreSQL's error code for a character that its encoding lacks.
_ROUTING = {
    404: ("not-found", "There is no such route. See /docs; a name in a path has no slash."),
    405: ("method", "The route does not take this method. See /docs."),
}


class RequestMiddleware:
    """Gives each request an id and the common headers, and records it in the log and the metrics."""

    def __init__(self, app: ASGIApp, metrics: Metrics, prefix: str) -> None:
        self._app, self._metrics, self._prefix = app, metrics, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        mount(scope, self._prefix)
        request, started, status = Request(scope), time.perf_counter(), 0
        compat.recognize_caller(request.headers)
        given = request.headers.get("X-Request-ID", "")
        request_id.set(given if _PLAIN_ID.fullmatch(given) else uuid.uuid4().hex)

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], MutableHeaders(scope=message)
                common = {**_VERSIONS, "X-Request-ID": request_id.get(), **SECURITY_HEADERS}
                for name, value in common.items():
                    headers.setdefault(name, value)
            await send(message)

        try:
            _check_protocol(request)
            await self._app(scope, receive, send_with_headers)
        # A request is cancelled only when the grace period of a shutdown has run out.
        except (Exception, asyncio.CancelledError) as error:
            response = respond(request, error)
            if not status:
                await response(scope, receive, send_with_headers)
        finally:
            self._record(request, status, time.perf_counter() - started)
        return None

    def _record(self, request: Request, status: int, seconds: float) -> None:
        """Log and count a request by its route's pattern, since a path could contain labels or a token."""
        matched = request.scope.get("route")
        route = matched.path if isinstance(matched, Route) else "other"
        method = request.method if request.method in _METHODS else "other"
        self._metrics.requests.labels(method, route, status).inc()
        self._metrics.request_seconds.labels(route).observe(seconds)
        fields: dict[str, object] = {"method": method, "route": route, "status": status}
        fields |= {"seconds": round(seconds, 4), "client": request.client and request.client.host}
        if caller := notes_of(request).caller:
            fields |= {"caller": caller.name, "role": caller.role, "study": caller.study}
        if problem := notes_of(request).problem:
            fields["problem"] = problem
        level = logging.ERROR if status >= 500 else logging.DEBUG if route in _PROBES else logging.INFO
        log("request", level, **fields)


def _check_protocol(request: Request) -> None:
    if request.headers.get(PROTOCOL_HEADER, PROTOCOL) != PROTOCOL:
        raise RefusedError(
            400,
            "version",
            f"This coordinator, Subspan {__version__}, speaks version {PROTOCOL} of the protocol and the "
            "client another. Upgrade the older of the two.",
        )


def respond(request: Request, error: BaseException) -> Response:
    refusal = _refusal(error)
    notes_of(request).problem = refusal.kind
    if is_page(request):
        return to_sign_in(request) if refusal.status == 401 else refusal_page(request, refusal)
    headers = dict(error.headers or {}) if isinstance(error, HTTPException) else {}
    if refusal.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    if refusal.retry_after:
        headers["Retry-After"] = str(refusal.retry_after)
    return Response(refusal.problem().model_dump_json(), refusal.status, headers, PROBLEM_MEDIA_TYPE)


def _refusal(error: BaseException) -> RefusedError:
    match error:
        case SubspanError():
            return as_refusal(error)
        case RequestValidationError():
            return RefusedError(422, "input", f"Correct the request: {_explain(error.errors())}.")
        case HTTPException():
            return RefusedError(error.status_code, *_ROUTING.get(error.status_code, ("input", error.detail)))
        case asyncio.CancelledError():
            return RefusedError(503, "unavailable", "The coordinator is shutting down. Try again.", 5)
        case ClientDisconnect():
            return RefusedError(400, "stalled", "The request's body was cut off. Send it again.")
        case DataError() if getattr(error.orig, "sqlstate", None) == _UNTRANSLATABLE:
            detail = "The database's encoding lacks a character of this text. Leave it out, or move to UTF-8."
            return RefusedError(422, "input", detail)
        case OperationalError() | InterfaceError() | PoolTimeoutError():
            cause = error if isinstance(error, PoolTimeoutError) else error.orig
            log(
                "database failed",
                logging.ERROR,
                cause=getattr(cause, "sqlite_errorname", type(cause).__name__),
            )
            detail = "The coordinator's database is unreachable or full. Try again, or else tell its admin."
            return RefusedError(503, "database", detail, 5)
    logger.error("unexpected error", exc_info=error)
    detail = f"The coordinator failed. Give its admin the request id {request_id.get()} to find in the log."
    return RefusedError(500, "internal", detail)


def _explain(faults: Sequence[Any]) -> str:
    sentences = (f"{fault['loc'][-1]}: {fault['msg'].removeprefix('Value error, ')}" for fault in faults[:5])
    return "; ".join(dict.fromkeys(sentence.rstrip(".") for sentence in sentences))
