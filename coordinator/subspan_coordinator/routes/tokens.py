"""Tokens."""

from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response

from subspan.protocol.schemas import Identity, Invitation, Member, RotationRequest, TokenRequest
from subspan_coordinator import releases
from subspan_coordinator.actions import overviews
from subspan_coordinator.store import members, summaries, targets
from subspan_coordinator.web.access import Anyone, AsAdmin, MemberName, Running, json_body
from subspan_coordinator.web.openapi import documented_body

router = APIRouter(prefix="/v1", tags=["Tokens"])


@router.get("/identity", response_model=Identity)
def show_identity(service: Running, caller: Anyone) -> Response:
    """Whom the token names: all that a node must know before it computes, and how its summary stands."""
    return releases.answer(overviews.identity(service, caller))


@router.post("/studies/{study}/tokens", status_code=201, openapi_extra=documented_body(TokenRequest))
def invite_member(
    visit: AsAdmin, body: Annotated[TokenRequest, Depends(json_body(TokenRequest))]
) -> Invitation:
    """Admin. A site delivers a summary and completes targets; an analyst only completes."""
    with visit.write() as (session, study):
        visit.record(session, "token.created", f"{body.role} {body.name}")
        return members.invite(session, study, body)


@router.get("/studies/{study}/tokens")
def list_members(visit: AsAdmin) -> list[Member]:
    """Admin."""
    with visit.service.database.read() as session:
        return members.every(session, visit.study)


@router.post(
    "/studies/{study}/tokens/{name}/rotation", openapi_extra=documented_body(RotationRequest, required=False)
)
def rotate_token(
    visit: AsAdmin, name: MemberName, body: Annotated[RotationRequest, Depends(json_body(RotationRequest))]
) -> Invitation:
    """Admin. The member gets a new token, and the old one stops working."""
    with visit.write() as (session, study):
        visit.record(session, "token.rotated", name)
        return members.rotate(session, study, name, body.expires_in)


@router.delete("/studies/{study}/tokens/{name}", status_code=204)
def revoke_token(
    visit: AsAdmin,
    name: MemberName,
    purge: Annotated[bool, Query(description="Remove its summary and its stored targets too.")] = False,
) -> None:
    """Admin."""
    with visit.write() as (session, study):
        members.revoke(session, study, name)
        visit.record(session, "token.revoked", name)
        if purge:
            targets.purge(session, study, name)
            members.note_refusal(session, study, name, None)
            digest = summaries.withdraw(session, study, name)
            visit.record(session, "member.purged", f"{name}, summary {digest}" if digest else name)
    if purge:
        visit.service.database.erase_deleted()
