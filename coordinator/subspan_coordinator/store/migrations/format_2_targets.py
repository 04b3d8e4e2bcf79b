"""The migration of stored targets to format 2. It runs first, so every table is still in format 1.

Format 1 stored a cell's position, and looked up its label at each completion. This replaces each position by
the label that it denotes at the upgrade. The rule is that of format 1, and must not be updated.
"""

import json
from contextlib import suppress

from alembic import op
from sqlalchemy import Connection, text

from subspan.data.axes import Axes, Axis
from subspan.data.labels import match_labels
from subspan.errors import InputError
from subspan.io.subspace_files import decode_representation, decode_summary
from subspan.protocol.completion_schemas import ObservationBatch
from subspan.serving.batches import as_stored, fixed
from subspan.settings import SIDE_NAMES, SideName

_STUDIES = "SELECT id, settings, revision FROM studies WHERE id IN (SELECT study_id FROM targets)"
_SUMMARIES = "SELECT site, content FROM summaries WHERE study_id = :study"
_INTEGRATION = "SELECT content FROM integrations WHERE study_id = :study AND revision = :revision"
_BATCHES = (
    "SELECT target_id, batches.revision FROM batches JOIN targets ON id = target_id WHERE study_id = :study"
)
_ONE_BATCH = "target_id = :target AND revision = :revision"


def upgrade() -> None:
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
        batch = fixed(batch, served, held)
    new = batch.encode()
    connection.execute(text(f"UPDATE batches SET content = :new WHERE {_ONE_BATCH}"), place | {"new": new})
    growth = {"target": place["target"], "growth": len(new) - len(old)}
    connection.execute(text("UPDATE targets SET size = size + :growth WHERE id = :target"), growth)
