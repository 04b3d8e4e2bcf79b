"""Signing in and out, and the dependencies that apply the API's access rules to a browser."""

import secrets
from typing import Annotated
from urllib.parse import quote, urlencode

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from subspan.protocol.problems import RefusedError
from subspan.serving.bodies import Form, parse_form
from subspan_coordinator.pages.cookies import check_form, cookie_of, set_cookie
from subspan_coordinator.pages.rendering import redirect, render, study_path
from subspan_coordinator.pages.submissions import claim, form_key
from subspan_coordinator.service import Visit
from subspan_coordinator.store import callers
from subspan_coordinator.store.callers import Caller
from subspan_coordinator.web.access import (
    Running,
    StudyName,
    admit,
    notes_of,
    read_small,
    require_admin,
    welcome,
)
from subspan_coordinator.web.addresses import prefixed

router = APIRouter()

_FORM_BYTES = 2**14


def _signed_in(request: Request, service: Running) -> Caller:
    with service.database.read() as session:
        caller = callers.signed_in(session, cookie_of(request))
    notes_of(request).caller = caller
    return welcome(service, caller)


SignedIn = Annotated[Caller, Depends(_signed_in)]


def _visit(service: Running, caller: SignedIn, study: StudyName) -> Visit:
    return admit(service, caller, study)


def _admin(caller: SignedIn) -> Caller:
    return require_admin(caller)


SignedInAdmin = Annotated[Caller, Depends(_admin)]


def _admin_visit(service: Running, caller: SignedInAdmin, study: StudyName) -> Visit:
    return admit(service, caller, study)


async def checked_form(request: Request, body: bytes) -> Form:
    """Parse a form, check its CSRF token and that it is no repeat, and return the other fields."""
    form = await run_in_threadpool(parse_form, body, request.headers.get("Content-Type", ""))
    check_form(request, form)
    await claim(request, await run_in_threadpool(form_key, request, form))
    return Form({name: text.strip() for name, text in form.fields.items() if name != "csrf"}, form.files)


async def _fields(request: Request) -> dict[str, str]:
    return (await checked_form(request, await read_small(request, _FORM_BYTES))).fields


async def _large_form(request: Request) -> Form:
    return await checked_form(request, await read_small(request))


Visiting = Annotated[Visit, Depends(_visit)]
Administering = Annotated[Visit, Depends(_admin_visit)]
LargeForm = Annotated[Form, Depends(_large_form)]
Fields = Annotated[dict[str, str], Depends(_fields)]


def to_sign_in(request: Request) -> Response:
    """Send a browser to the sign-in page, and remember the page that it asked for or sent a form from."""
    if request.method == "GET":
        wanted = quote(request.scope["path"]) + (f"?{request.url.query}" if request.url.query else "")
    else:
        # The page that held the form may itself have answered a form, so the study's page is used.
        wanted = study_path(name) if (name := request.path_params.get("study")) else ""
    is_start = wanted in ("", prefixed("/"))
    return redirect(prefixed("/sign-in") + ("" if is_start else f"?{urlencode({'next': wanted})}"))


def _destination(caller: Caller, wanted: str) -> str:
    """Return the page that was asked for, if it is one of this coordinator's that the caller may see."""
    home = study_path(caller.study) if caller.study else prefixed("/")
    allowed = (f"{home}/",) if caller.study else (prefixed("/studies/"), prefixed("/admins"))
    return wanted if wanted.startswith(allowed) else home


@router.get("/sign-in")
def sign_in_page(
    request: Request, service: Running, wanted: Annotated[str, Query(alias="next")] = ""
) -> Response:
    # Before signing in, the cookie identifies nobody and only ties the form to this browser.
    is_new = not cookie_of(request)
    if is_new:
        notes_of(request).new_cookie = secrets.token_urlsafe(32)
    with service.database.read() as session:
        ended = callers.why_signed_out(session, cookie_of(request))
    response = render(request, "sign_in.html", form={"next": wanted}, ended=ended)
    if is_new:
        set_cookie(request, response, cookie_of(request))
    return response


@router.post("/sign-in")
def sign_in(request: Request, service: Running, fields: Fields) -> Response:
    try:
        with service.database.read() as session:
            caller = callers.identify(session, callers.hash_secret(fields.get("token", "")))
        welcome(service, caller)
    except RefusedError as error:
        return render(request, "sign_in.html", error, form={"next": fields.get("next", "")}, ended=None)
    with service.database.write() as session:
        callers.sign_out(session, cookie_of(request))
        cookie = callers.sign_in(session, caller)
    response = redirect(_destination(caller, fields.get("next", "")))
    set_cookie(request, response, cookie)
    return response


@router.post("/sign-out")
def sign_out(request: Request, service: Running, _: Fields) -> Response:
    with service.database.write() as session:
        callers.sign_out(session, cookie_of(request))
    return redirect(prefixed("/sign-in"))
