"""What every request gets: an id, the common headers, a line in the log and a count in the metrics."""

import asyncio
import logging
import re
import time
import uuid

from fastapi import Request
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from subspan import __version__
from subspan.protocol.problems import RefusedError
from subspan.protocol.schemas import FORMAT, FORMAT_HEADER, PROTOCOL, PROTOCOL_HEADER
from subspan.serving.pages import SECURITY_HEADERS
from subspan_coordinator import failures, releases
from subspan_coordinator.logs import log, request_id
from subspan_coordinator.metrics import Metrics
from subspan_coordinator.prefix import mount

_PLAIN_ID = re.compile(r"[0-9A-Za-z][0-9A-Za-z._-]{0,47}")
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE")
_VERSIONS = {PROTOCOL_HEADER: PROTOCOL, FORMAT_HEADER: str(FORMAT)}
_PROBES = ("/healthz", "/readyz")


class Envelope:
    def __init__(self, app: ASGIApp, metrics: Metrics, prefix: str) -> None:
        self._app, self._metrics, self._prefix = app, metrics, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        mount(scope, self._prefix)
        request, started, status = Request(scope), time.perf_counter(), 0
        releases.recognize(request.headers)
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
        # A request is cancelled only when a shutdown has waited long enough for it.
        except (Exception, asyncio.CancelledError) as error:
            response = failures.respond(request, error)
            if not status:
                await response(scope, receive, send_with_headers)
        finally:
            self._account(request, status, time.perf_counter() - started)
        return None

    def _account(self, request: Request, status: int, seconds: float) -> None:
        """The route's pattern stands for the path: a path or a query could hold labels, or a stray token."""
        route = getattr(request.scope.get("route"), "path", "other")
        method = request.method if request.method in _METHODS else "other"
        self._metrics.requests.labels(method, route, status).inc()
        self._metrics.request_seconds.labels(route).observe(seconds)
        fields: dict[str, object] = {"method": method, "route": route, "status": status}
        fields |= {"seconds": round(seconds, 4), "client": request.client and request.client.host}
        if caller := getattr(request.state, "caller", None):
            fields |= {"caller": caller.name, "role": caller.role, "study": caller.study}
        if problem := getattr(request.state, "problem", None):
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
