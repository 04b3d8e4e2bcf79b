"""The session cookie, and the protection of forms against cross-site request forgery (CSRF)."""

import hmac
import secrets

from fastapi import Request, Response

from subspan.protocol.problems import RefusedError
from subspan.serving.bodies import Form
from subspan_coordinator.web.access import notes_of
from subspan_coordinator.web.addresses import prefixed

_NAME = "subspan_session"
_NONCE_DIGITS = 16


def cookie_of(request: Request) -> str:
    return notes_of(request).new_cookie or request.cookies.get(_NAME, "")


def set_cookie(request: Request, response: Response, cookie: str) -> None:
    public_url = request.app.state.service.settings.public_url or ""
    is_secure = request.scope["scheme"] == "https" or public_url.startswith("https:")
    response.set_cookie(
        _NAME, cookie, path=prefixed("") or "/", httponly=True, samesite="lax", secure=is_secure
    )


def csrf_token(request: Request, nonce: str | None = None) -> str:
    """Derive a CSRF token from the cookie, so that any coordinator of a cluster can check it.

    It starts with a random `nonce`, which tells one rendering of a form from the next.
    """
    nonce = secrets.token_hex(_NONCE_DIGITS // 2) if nonce is None else nonce
    return nonce + hmac.new(cookie_of(request).encode(), f"csrf{nonce}".encode(), "sha256").hexdigest()


def check_form(request: Request, form: Form) -> None:
    # A page on another port of this host could set the cookie, so the browser's header is checked too.
    is_foreign = request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    sent = form.fields.get("csrf", "")
    expected = csrf_token(request, sent[:_NONCE_DIGITS])
    if is_foreign or not cookie_of(request) or not hmac.compare_digest(sent.encode(), expected.encode()):
        raise RefusedError(
            403, "csrf", "The form is out of date, or came from another site. Reload it, and allow cookies."
        )
