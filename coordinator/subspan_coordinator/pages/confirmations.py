"""The page that asks before something is done that cannot be undone."""

from collections.abc import Mapping, Sequence
from urllib.parse import quote

from fastapi import Request, Response

from subspan_coordinator.pages.rendering import render


def confirmation(
    request: Request,
    title: str,
    consequence: str,
    button: str,
    back: str,
    tick: tuple[str, str] | None = None,
    *,
    warnings: Sequence[str] = (),
    hidden: Mapping[str, str] | None = None,
) -> Response:
    """Render a confirmation that posts `hidden` to its own address. `tick` is a checkbox's name and label."""
    asked = {"title": title, "consequence": consequence, "button": button, "back": back, "tick": tick}
    action = quote(request.scope["path"])
    return render(
        request, "confirm.html", None, action=action, warnings=warnings, hidden=hidden or {}, **asked
    )
