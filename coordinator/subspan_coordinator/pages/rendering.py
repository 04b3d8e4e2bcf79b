"""Rendering the HTML templates, and the responses that several pages share."""

import re
from datetime import datetime
from functools import cache, partial
from typing import Any
from urllib.parse import quote

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from subspan.errors import SubspanError
from subspan.protocol.descriptions import short
from subspan.protocol.problems import RefusedError, as_refusal
from subspan_coordinator.pages.cookies import csrf_token
from subspan_coordinator.web.access import notes_of
from subspan_coordinator.web.addresses import own_path, prefixed


def render(request: Request, template: str, error: SubspanError | None = None, **context: Any) -> Response:
    """Render a page. With an `error`, it has the HTTP status that the API would have returned."""
    refusal = as_refusal(error) if error else None
    common: dict[str, Any] = {
        "caller": notes_of(request).caller,
        "csrf": csrf_token(request),
        "error": refusal and refusal.problem().detail,
        "form": {},
        "root": prefixed(""),
    }
    page = _environment().get_template(template).render(common | context)
    return HTMLResponse(page.encode(errors="replace"), refusal.status if refusal else 200)


def redirect(path: str) -> Response:
    return RedirectResponse(path, 303)


def study_path(name: str) -> str:
    return prefixed(f"/studies/{quote(name, safe='')}")


def is_page(request: Request) -> bool:
    path = own_path(request.scope)
    if path == "/" or path.startswith(("/studies", "/admins", "/sign-")):
        return True
    return request.scope.get("route") is None and "text/html" in request.headers.get("Accept", "")


def refusal_page(request: Request, refusal: RefusedError) -> Response:
    return render(request, "refusal.html", refusal, title=refusal.problem().title)


def _moment(moment: datetime) -> Markup:
    return Markup('<time datetime="{}">{}</time>').format(moment.isoformat(), f"{moment:%Y-%m-%d %H:%M} UTC")


def _figure(number: float | None) -> str:
    if number is None:
        return "unknown"
    return f"{number:,.0f}" if 1e3 <= abs(number) < 1e9 else f"{number:.3g}"


def _short_digests(text: str) -> str:
    return re.sub(r"(?:(?<=summary )|(?<=answer ))[0-9a-f]{64}", lambda match: short(match[0]), text)


def _commands(text: str) -> Markup:
    """Escape a message, and mark each `subspan ...` command in it as code.

    No page has a field called tau, so advice about it is pointed at the study's settings.
    """
    text = re.sub(
        r'raise (--tau|tau=|the field "tau")', "have the administrator loosen the study's settings", text
    )
    # The pattern's group puts the commands at the odd positions.
    pieces = enumerate(re.split(r"`(subspan [^`]+)`", text))
    return Markup().join(Markup("<code>{}</code>").format(piece) if at % 2 else piece for at, piece in pieces)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("subspan_coordinator.pages"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"moment": _moment, "figure": _figure, "study_path": study_path}
    environment.filters |= {"step": partial(quote, safe=""), "commands": _commands}
    environment.filters |= {"short": short, "short_digests": _short_digests}
    return environment
