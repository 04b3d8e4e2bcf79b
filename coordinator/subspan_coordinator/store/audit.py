"""The audit log. An entry is written in the same transaction as its action, and has no data or token."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from subspan.protocol.schemas import AuditEntry
from subspan_coordinator.monitoring import request_id
from subspan_coordinator.store.callers import Caller
from subspan_coordinator.store.tables import AuditRow

COORDINATOR = ""
"""Used in place of a study's name for entries that concern the whole coordinator."""


def record(session: Session, study: str, caller: Caller, action: str, detail: str = "") -> None:
    session.add(
        AuditRow(
            study=study,
            actor=caller.name,
            role=caller.role,
            action=action,
            detail=detail,
            request_id=request_id.get(),
        )
    )


def entries(session: Session, study: str, before: int | None, limit: int) -> list[AuditEntry]:
    """Return up to `limit` entries, newest first, optionally only those with an id below `before`."""
    query = select(AuditRow).where(AuditRow.study == study).order_by(AuditRow.id.desc()).limit(limit)
    rows = session.scalars(query if before is None else query.where(AuditRow.id < before))
    return [AuditEntry.model_validate(row, from_attributes=True) for row in rows]
