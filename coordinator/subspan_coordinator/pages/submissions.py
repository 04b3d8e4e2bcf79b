"""Makes every form safe to submit twice, and ties a form to the state that it was shown for.

Each rendering of a page has its own CSRF token, so a double click or a reload sends exactly the same fields
as the first submission, whereas a form that is filled in again does not. A repeat waits for the first
submission, and gets its response without acting again.

Responses are remembered in this process, for a short time. A repeat that comes later, or reaches another
coordinator, is stopped by the action itself: by `check_unchanged`, or by an idempotency key.
"""

import asyncio
import hashlib
from dataclasses import dataclass, field

from fastapi import Request, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from subspan.protocol.problems import RefusedError
from subspan.serving.bodies import Form

_KEPT_SECONDS = 600  # Long enough to copy a token and reload its page.
_MOST_KEPT = 1000
_DIGEST_DIGITS = 16


@dataclass
class _Submission:
    """A request that may submit a form. `messages` is its response, which a repeat gets if it `is_kept`."""

    known: "dict[str, _Submission]"
    key: str = ""
    is_kept: bool = False
    messages: list[Message] = field(default_factory=list)
    finished: asyncio.Event = field(default_factory=asyncio.Event)


class _RepeatedError(Exception):
    def __init__(self, first: _Submission) -> None:
        self.first = first


class SubmissionMiddleware:
    """Remembers the response to a form if it is a redirect, or was marked with `keep_response`."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._known: dict[str, _Submission] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "POST":
            return await self._app(scope, receive, send)
        own = scope["subspan.submission"] = _Submission(self._known)

        async def send_and_remember(message: Message) -> None:
            own.is_kept |= bool(own.key) and message.get("status") == 303
            if own.is_kept:
                own.messages.append(_copy(message))
            await send(message)

        try:
            await self._app(scope, receive, send_and_remember)
        except _RepeatedError as repeat:
            for message in repeat.first.messages:
                await send(_copy(message))
        finally:
            if own.messages and len(self._known) <= _MOST_KEPT:
                asyncio.get_running_loop().call_later(_KEPT_SECONDS, self._known.pop, own.key, None)
            else:
                self._known.pop(own.key, None)
            own.finished.set()
        return None


def _copy(message: Message) -> Message:
    """Copy a message, since the outer middleware adds its headers in place."""
    return {**message, "headers": list(message["headers"])} if "headers" in message else message


def form_key(request: Request, form: Form) -> str:
    """Return a digest that identifies this submission. It includes the browser's CSRF token."""
    files = {name: (file.name, hashlib.sha256(file.content).hexdigest()) for name, file in form.files.items()}
    return hashlib.sha256(repr((request.scope["path"], form.fields, files)).encode()).hexdigest()


async def claim(request: Request, key: str) -> None:
    """Go on only if no submission with this key has acted. Otherwise the request gets that one's response."""
    own: _Submission = request.scope["subspan.submission"]
    while (first := own.known.get(key)) is not None:
        await first.finished.wait()
        if first.messages:
            raise _RepeatedError(first)
    own.key, own.known[key] = key, own


def submission_key(request: Request) -> str:
    own: _Submission = request.scope["subspan.submission"]
    return own.key


def keep_response(request: Request, response: Response) -> Response:
    """Mark a page as the outcome of an action, so that a repeat shows it again instead of acting."""
    request.scope["subspan.submission"].is_kept = True
    return response


def state_digest(state: object) -> str:
    """Return a short digest of what a form is shown for, to be sent back in its field "shown"."""
    return hashlib.sha256(repr(state).encode()).hexdigest()[:_DIGEST_DIGITS]


def check_unchanged(fields: dict[str, str], state: object, subject: str) -> None:
    """Refuse a form that was shown for another state than the present one."""
    if fields.get("shown") != state_digest(state):
        raise RefusedError(
            409,
            "changed",
            f"{subject} has changed since this page was shown, so nothing was done. Open the page again to "
            "see how things stand.",
        )
