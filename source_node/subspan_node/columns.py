"""Tell a steward which columns of a table leave the site, and under which labels."""

import numpy as np
from pydantic import BaseModel, Field

from subspan.data.kinds import with_declared_levels
from subspan.data.labels import label_text, tidy
from subspan.data.observations import Observations
from subspan.data.schema import infer_schema
from subspan.protocol.schemas import StudySettings
from subspan.source.summary import Summary


class ColumnOutcome(BaseModel):
    """Whether one column leaves the site."""

    name: str
    kind: str
    labels: list[str] = Field([], description="The labels that leave for it, which name its levels.")
    stays: str | None = Field(None, description="Why it stays at the site, or which of its levels do.")


def outcomes(matrix: Observations, summary: Summary, study: StudySettings) -> list[ColumnOutcome]:
    """Work out each column's outcome from the labels that are really in the summary.

    For a matrix in one unit, only the columns that were set aside are listed.
    """
    found = [ColumnOutcome(name=c.name, kind="carried", stays=c.reason) for c in matrix.annotations.carried]
    if summary.settings.standardize:
        found = [
            *_row_labels(matrix, summary),
            *(one for one in found if one.name not in matrix.annotations.row_names),
        ]
    column_parts = [part for part in summary.parts if part.side == "columns"]
    labels = dict.fromkeys(label for part in column_parts for label in part.labels or ())
    if not summary.settings.standardize or not labels:
        return found
    counts = np.bincount(matrix.columns, minlength=matrix.shape[1])
    schema = infer_schema(with_declared_levels(matrix, study), study.model_copy(update={"standardize": True}))
    by_name: dict[str, list[str]] = {}
    for label in labels:
        # A level follows an "=", and a column's name may hold one too.
        for name in {label, *(label[:at] for at, letter in enumerate(label) if letter == "=")}:
            by_name.setdefault(_key(name), []).append(label)
    leaving = []
    for column, count in zip(schema.columns, counts, strict=True):
        own, stays = by_name.get(_key(column.name), []), None
        if not own:
            stays = column.reason or ("no values" if not count else "too rare, or not among the study's")
        elif column.kind == "category":
            shown = {_key(label[len(column.name) + 1 :]) for label in own}
            rare = sum(_key(label_text(level)) not in shown for level in column.levels)
            stays = f"{rare:,} rare level{'s' * (rare > 1)}" if rare else None
        leaving.append(ColumnOutcome(name=column.name, kind=column.kind, labels=own, stays=stays))
    return sorted([*leaving, *found], key=lambda outcome: not outcome.labels)


def _row_labels(matrix: Observations, summary: Summary) -> list[ColumnOutcome]:
    """Describe the fields that label the rows. If they leave, the first and the last label are shown."""
    labels = summary.row_labels or ()
    shown = [labels[0], "…", labels[-1]] if len(labels) > 2 else list(labels)
    stays = None if labels else "row labels"
    names = filter(None, matrix.annotations.row_names)
    return [ColumnOutcome(name=name, kind="row labels", labels=shown, stays=stays) for name in names]


def _key(name: str) -> str:
    return tidy(name).casefold()
