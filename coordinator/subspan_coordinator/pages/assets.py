"""The stylesheet, and the API's docs page. Swagger UI is served from a package, not from the web."""

from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, Request, Response
from starlette.exceptions import HTTPException

from subspan.serving.pages import SECURITY_HEADERS, STYLESHEET
from subspan_coordinator.pages.rendering import render

router = APIRouter()

_DOCS_POLICY = SECURITY_HEADERS["Content-Security-Policy"].replace(
    "style-src 'self'", "style-src 'self' 'unsafe-inline'; script-src 'self'; connect-src 'self'"
)


@router.get("/docs")
def docs_page(request: Request) -> Response:
    response = render(request, "docs.html")
    response.headers["Content-Security-Policy"] = _DOCS_POLICY
    return response


@router.get("/static/{name}")
def asset(name: str) -> Response:
    if name in ("swagger-ui-bundle.js", "swagger-ui.css"):
        content = files("fastapi_swagger.resources").joinpath(name).read_bytes()
    elif name in ("style.css", "docs.js"):
        content = (STYLESHEET if name == "style.css" else Path(__file__).with_name(name)).read_bytes()
    else:
        raise HTTPException(404)
    media_type = "text/css" if name.endswith(".css") else "text/javascript"
    return Response(content, media_type=media_type, headers={"Cache-Control": "max-age=600"})
