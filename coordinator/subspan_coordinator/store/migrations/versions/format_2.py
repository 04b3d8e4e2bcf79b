"""Format 2: studies that change, named administrators, and stored observations fixed to their cells."""

import json
from contextlib import suppress
from typing import Any

from alembic import op
from sqlalchemy import Boolean, Column, Connection, DateTime, ForeignKeyConstraint, Text, text

from subspan.data.axes import Axes, Axis
from subspan.data.labels import match_labels
from subspan.errors import InputError
from subspan.io.subspace_files import decode_representation, decode_summary
from subspan.protocol.completion_schemas import ObservationBatch
from subspan.serving.batches import as_stored, with_study_labels
from subspan.settings import SIDE_NAMES, SideName

revision = "2"
down_revision = "1"
_STUDIES = "SELECT id, settings, revision FROM studies WHERE id IN (SELECT study_id FROM targets)"
_SUMMARIES = "SELECT site, content FROM summaries WHERE study_id = :study"
_INTEGRATION = "SELECT content FROM integrations WHERE study_id = :study AND revision = :revision"
_BATCHES = (
    "SELECT target_id, batches.revision FROM batches JOIN targets ON id = target_id WHERE study_id = :study"
)
_ONE_BATCH = "target_id = :target AND revision = :revision"


def upgrade() -> None:
    # This runs first, while every table is still in format 1.
    _resolve_positions()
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


def _resolve_positions() -> None:
    """Replace each position in a stored target by the label that it denotes at the upgrade.

    Format 1 looked up the label at each completion. This follows its rule, and must not be updated.
    """
    connection = op.get_bind()
    for study, settings, revision in connection.execute(text(_STUDIES)).all():
        axes = _labelled_axes(connection, study, json.loads(settings))
        content = connection.scalar(text(_INTEGRATION), {"study": study, "revision": revision})
        shared = decode_representation(bytes(content)) if content else None
        served = {side: axis for side, axis in axes.items() if shared and shared.side(side)}
        for target, number in connection.execute(text(_BATCHES), {"study": study}).all():
            _fix_batch(connection, {"target": target, "revision": number}, served, axes)


def _labelled_axes(connection: Connection, study: str, settings: dict[str, list[str] | None]) -> Axes:
    """Return the declared labels, or else the sites' labels in order of appearance, by site name."""
    rows = sorted(
        (site, bytes(content)) for site, content in connection.execute(text(_SUMMARIES), {"study": study})
    )
    summaries = [decode_summary(content) for _, content in rows]
    axes: dict[SideName, Axis] = {}
    for side in SIDE_NAMES:
        labels = list(settings.get(f"{side[:-1]}_labels") or ())
        for own in () if labels else dict.fromkeys(summary.labels(side) or () for summary in summaries):
            with suppress(InputError):
                labels += [label for label, at in zip(own, match_labels(own, labels), strict=True) if at < 0]
        if labels:
            axes[side] = Axis(len(labels), tuple(labels))
    return axes


def _fix_batch(connection: Connection, place: dict[str, object], served: Axes, held: Axes) -> None:
    old = bytes(
        connection.execute(text(f"SELECT content FROM batches WHERE {_ONE_BATCH}"), place).scalar_one()
    )
    batch = as_stored(ObservationBatch.model_validate_json(old))
    # A position beyond the study's last row or column has no label, so it is left unchanged.
    with suppress(InputError):
        batch = with_study_labels(batch, served, held)
    new = batch.encode()
    connection.execute(text(f"UPDATE batches SET content = :new WHERE {_ONE_BATCH}"), place | {"new": new})
    growth = {"target": place["target"], "growth": len(new) - len(old)}
    connection.execute(text("UPDATE targets SET size = size + :growth WHERE id = :target"), growth)
