"""The pages that invite members, rotate and revoke their tokens, and send or remove their summaries."""

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from subspan.errors import InputError, SubspanError
from subspan.protocol.invitations import steps
from subspan.protocol.schemas import Invitation, RotationRequest, TokenRequest, check_name
from subspan.serving.bodies import validate
from subspan_coordinator.pages.rendering import confirmation, redirect, render, study_path
from subspan_coordinator.pages.studies import public_address, study_response
from subspan_coordinator.pages.visitors import Administering, Fields, Visiting, checked_form
from subspan_coordinator.routes import summaries, tokens
from subspan_coordinator.service import Visit
from subspan_coordinator.web.access import MemberName, read_data, require_site
from subspan_coordinator.web.addresses import needs_authority

router = APIRouter(prefix="/studies/{study}")


@router.post("/invitations")
async def invite_member(request: Request, visit: Administering, fields: Fields) -> Response:
    try:
        body = validate(TokenRequest, fields | {"name": check_name(fields.get("name", ""))})
        invitation = await run_in_threadpool(tokens.invite_member, visit, body)
    except SubspanError as error:
        return await study_response(request, visit, error, form=fields)
    return await run_in_threadpool(_invitation, request, visit, invitation, is_new=True)


@router.get("/members/{name}/rotate")
def ask_to_rotate(request: Request, visit: Administering, name: MemberName) -> Response:
    consequence = "Its old token stops working at once, and its node with it. Its summary and targets stay."
    return confirmation(request, f"Give {name} a new token?", consequence, "Rotate it", _members(visit))


@router.post("/members/{name}/rotate")
def rotate_token(request: Request, visit: Administering, name: MemberName, _: Fields) -> Response:
    return _invitation(request, visit, tokens.rotate_token(visit, name, RotationRequest()), is_new=False)


@router.get("/members/{name}/revoke")
def ask_to_revoke(request: Request, visit: Administering, name: MemberName) -> Response:
    consequence = (
        "It stops working at once. What the member has sent stays in use, unless you remove that too."
    )
    purge = ("purge", "Remove its summary, answers and stored targets too")
    title = f"Revoke the token of {name}?"
    return confirmation(request, title, consequence, "Revoke it", _members(visit), purge)


@router.post("/members/{name}/revoke")
def revoke_token(visit: Administering, name: MemberName, fields: Fields) -> Response:
    tokens.revoke_token(visit, name, purge="purge" in fields)
    return redirect(_members(visit))


@router.get("/members/{name}/purge")
def ask_to_purge(request: Request, visit: Administering, name: MemberName) -> Response:
    consequence = "Its summary, answers and stored targets are removed for good, and it has no token."
    return confirmation(
        request, f"Remove all that {name} has sent?", consequence, "Remove it", _members(visit)
    )


@router.post("/members/{name}/purge")
def purge_member(visit: Administering, name: MemberName, _: Fields) -> Response:
    tokens.revoke_token(visit, name, purge=True)
    return redirect(_members(visit))


@router.post("/sites/{site}/summary")
async def send_summary(request: Request, visit: Visiting, site: MemberName) -> Response:
    require_site(visit.caller, site)
    form = await checked_form(request, await read_data(request))
    try:
        if "summary" not in form.files:
            raise InputError("Choose the file that `subspan summarize` wrote.")
        await run_in_threadpool(summaries.send_summary, visit, form.files["summary"].content)
    except SubspanError as error:
        return await study_response(request, visit, error)
    return redirect(study_path(visit.study.name))


@router.get("/sites/{site}/remove")
def ask_to_remove(request: Request, visit: Visiting, site: MemberName) -> Response:
    require_site(visit.caller, site, or_admin=True)
    consequence = (
        "From now on nothing that is served depends on it, but what members have downloaded stays with them. "
        "The site keeps its token, and may deliver again."
    )
    verb = "Remove" if visit.caller.is_admin else "Withdraw"
    return confirmation(request, f"{verb} the summary of {site}?", consequence, f"{verb} it", _members(visit))


@router.post("/sites/{site}/remove")
def remove_summary(visit: Visiting, site: MemberName, _: Fields) -> Response:
    require_site(visit.caller, site, or_admin=True)
    summaries.withdraw_summary(visit, site)
    return redirect(_members(visit))


def _members(visit: Visit) -> str:
    return study_path(visit.study.name) + ("#members" if visit.caller.is_admin else "")


def _invitation(request: Request, visit: Visit, invitation: Invitation, *, is_new: bool) -> Response:
    url, ca = public_address(request), needs_authority(visit.service.settings)
    found = steps(url, visit.study.name, invitation.role, invitation.token, ca=ca)
    context = {"study": visit.study, "invitation": invitation, "steps": found, "url": url, "is_new": is_new}
    return render(request, "invitation.html", None, **context)
