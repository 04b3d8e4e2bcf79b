"""Format 2: studies that change, named administrators, and stored observations fixed to their cells."""

import json
from typing import Any

from alembic import op
from sqlalchemy import Boolean, Column, DateTime, ForeignKeyConstraint, Text, text

from subspan_coordinator.store.migrations import format_2_targets

revision = "2"
down_revision = "1"


def upgrade() -> None:
    format_2_targets.upgrade()
    op.create_table(
        "administrators",
        Column("name", Text, primary_key=True),
        Column("role", Text, nullable=False),
        Column("token_hash", Text, unique=True),
        Column("created_at", DateTime, nullable=False),
        Column("expires_at", DateTime),
    )
    for name in ("description", "contact"):
        op.add_column("studies", Column(name, Text, nullable=False, server_default=""))
    for name, kind in (("seen_at", DateTime), ("refused_at", DateTime), ("refusal", Text)):
        op.add_column("members", Column(name, kind))
    op.execute(
        "UPDATE members SET seen_at = (SELECT max(at) FROM audit JOIN studies ON study = studies.name "
        "WHERE studies.id = members.study_id AND actor = members.name AND audit.role = members.role)"
    )
    _add_standings()
    _enable_unit_detection()
    # Integrations are recomputed on demand. Those of format 1 may expose rows or columns of a single site.
    op.execute("DELETE FROM integrations")


def _add_standings() -> None:
    """Mark every summary as current, since format 1 stored only those that fitted all the others."""
    standings = op.create_table(
        "standings",
        Column("study_id", Text, primary_key=True),
        Column("site", Text, primary_key=True),
        Column("extents", Text, nullable=False),
        Column("standardize", Boolean, nullable=False),
        Column("shaped_by", Text, nullable=False),
        Column("status", Text, nullable=False),
        Column("used", Boolean, nullable=False),
        Column("reason", Text),
        ForeignKeyConstraint(
            ["study_id", "site"], ["summaries.study_id", "summaries.site"], ondelete="CASCADE"
        ),
    )
    connection = op.get_bind()
    one = text("SELECT content FROM summaries WHERE study_id = :study_id AND site = :site")
    for key in connection.execute(text("SELECT study_id, site FROM summaries")).mappings().all():
        facts = _facts(bytes(connection.scalar(one, dict(key))))
        connection.execute(
            standings.insert(), {**key, **facts, "shaped_by": "{}", "status": "current", "used": True}
        )


def _facts(content: bytes) -> dict[str, Any]:
    """Read a standing's fields from a summary's JSON header, which follows its 8-byte length."""
    header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    document, extents = json.loads(header["__metadata__"]["subspan"]), {}
    for side, field in (("rows", "row_labels"), ("columns", "column_labels")):
        if side in header:
            labels = document[field] or [None]
            extents[side] = {"size": header[side]["shape"][0], "first": labels[0], "last": labels[-1]}
    return {"extents": json.dumps(extents), "standardize": document["settings"].get("standardize", False)}


def _enable_unit_detection() -> None:
    """Detect the units wherever `standardize` is false, which format 1 stored even if it was not given."""
    connection = op.get_bind()
    for study_id, stored in connection.execute(text("SELECT id, settings FROM studies")).all():
        settings = json.loads(stored)
        settings.setdefault("detect_units", not settings.get("standardize", False))
        connection.execute(
            text("UPDATE studies SET settings = :settings WHERE id = :id"),
            {"settings": json.dumps(settings), "id": study_id},
        )
