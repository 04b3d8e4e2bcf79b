"""The session cookie, and the protection of forms against cross-site request forgery (CSRF)."""

import hmac

from fastapi import Request, Response

from subspan.protocol.problems import RefusedError
from subspan.serving.bodies import Form
from subspan_coordinator.web.access import notes_of
from subspan_coordinator.web.addresses import prefixed

_NAME = "subspan_session"


def cookie_of(request: Request) -> str:
    return notes_of(request).new_cookie or request.cookies.get(_NAME, "")


def set_cookie(request: Request, response: Response, cookie: str) -> None:
    public_url = request.app.state.service.settings.public_url or ""
    is_secure = request.scope["scheme"] == "https" or public_url.startswith("https:")
    response.set_cookie(
        _NAME, cookie, path=prefixed("") or "/", httponly=True, samesite="lax", secure=is_secure
    )


def csrf_token(request: Request) -> str:
    """Derive the CSRF token from the cookie, so that any coordinator of a cluster can check it."""
    return hmac.new(cookie_of(request).encode(), b"csrf", "sha256").hexdigest()


def check_form(request: Request, form: Form) -> None:
    # A page on another port of this host could set the cookie, so the browser's header is checked too.
    is_foreign = request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    sent = form.fields.get("csrf", "").encode()
    if is_foreign or not cookie_of(request) or not hmac.compare_digest(sent, csrf_token(request).encode()):
        raise RefusedError(
            403, "csrf", "The form is out of date, or came from another site. Reload it, and allow cookies."
        )
