"""Keeps other web pages out. Loopback stops other machines, but not a page open in the steward's browser."""

import re

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from subspan.protocol.problems import PROBLEM_MEDIA_TYPE, RefusedError
from subspan.protocol.schemas import PROTOCOL, PROTOCOL_HEADER
from subspan.serving.pages import SECURITY_HEADERS

# Any port, since an SSH tunnel has its own.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]+)?", re.IGNORECASE)
_FOLLOWED_LINK = ("GET", "/", "document")
# The last cuts the tie to a page that opens this one in a window.
_HEADERS = {**SECURITY_HEADERS, PROTOCOL_HEADER: PROTOCOL, "Cross-Origin-Opener-Policy": "same-origin"}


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
    # A name that its owner has pointed at 127.0.0.1 would make this page that owner's, in the browser's eyes.
    if not _LOOPBACK.fullmatch(host):
        return "The node answers only as 127.0.0.1 or localhost. Open the address that it printed."
    # Another port of this machine counts as the same site, so nothing less than the same origin will do.
    is_foreign = (
        headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        or headers.get("origin", f"http://{host}") != f"http://{host}"
    )
    is_followed_link = (scope["method"], scope["path"], headers.get("sec-fetch-dest")) == _FOLLOWED_LINK
    if is_foreign and not is_followed_link:
        return "The node takes no request from another web page. Open the address that it printed."
    return None
