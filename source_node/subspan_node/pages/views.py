"""The routes that render the steward's page and handle its buttons."""

import secrets
from collections.abc import Callable
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from subspan.errors import SubspanError
from subspan.protocol.descriptions import short
from subspan.protocol.problems import RefusedError, as_refusal
from subspan.protocol.schemas import FILE_MEDIA_TYPE
from subspan.serving.bodies import parse_form, read_body
from subspan.serving.pages import STYLESHEET
from subspan_node.api import REFRESH_SECONDS, RunningNode
from subspan_node.node import Node
from subspan_node.status import Status

_FORM_BYTES = 4096

router = APIRouter()


def templates() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["thousands"] = "{:,}".format
    environment.filters["short"] = short
    return environment


async def _fields(request: Request) -> dict[str, str]:
    body = await read_body(request.stream(), request.headers.get("content-length"), _FORM_BYTES, "Reload.")
    return parse_form(body, request.headers.get("content-type", "")).fields


_Fields = Annotated[dict[str, str], Depends(_fields)]


@router.get("/")
def page(request: Request, node: RunningNode) -> Response:
    return _render(request, node.refresh(REFRESH_SECONDS))


@router.post("/approve")
def approve(request: Request, node: RunningNode, fields: _Fields) -> Response:
    action = partial(node.approve, fields.get("digest", ""), standing=bool(fields.get("standing")))
    return _press(request, node, fields, action, "Nothing was approved.")


@router.post("/end-standing")
def end_standing(request: Request, node: RunningNode, fields: _Fields) -> Response:
    return _press(request, node, fields, node.end_standing, "The standing approval has not ended.")


@router.post("/withdraw")
def withdraw(request: Request, node: RunningNode, fields: _Fields) -> Response:
    return _press(request, node, fields, node.withdraw, "The summary is not withdrawn.")


@router.get("/summary.safetensors")
def summary(node: RunningNode) -> Response:
    return Response(node.summary(), media_type=FILE_MEDIA_TYPE)


@router.get("/static/style.css")
def stylesheet() -> Response:
    return FileResponse(STYLESHEET)


def _press(
    request: Request, node: Node, fields: dict[str, str], action: Callable[[], None], failure: str
) -> Response:
    try:
        _check_csrf_token(request, fields)
        action()
    except SubspanError as error:
        return _render(request, node.status, failure, as_refusal(error))
    return RedirectResponse("/", 303)


def _check_csrf_token(request: Request, fields: dict[str, str]) -> None:
    """Check the form's token, which protects browsers that do not report where a request comes from."""
    if not secrets.compare_digest(fields.get("csrf", "").encode(), request.app.state.form_key.encode()):
        raise RefusedError(
            403, "forbidden", "The page was out of date. Check it, and press the button again."
        )


def _render(
    request: Request, status: Status, outcome: str = "", refusal: RefusedError | None = None
) -> Response:
    template = request.app.state.templates.get_template("node.html")
    error = f"{outcome} {refusal}" if refusal else None
    html = template.render(status=status, csrf=request.app.state.form_key, error=error)
    return HTMLResponse(html, refusal.status if refusal else 200)
