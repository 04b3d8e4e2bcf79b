"""What a summary was computed from, so that the next one can be compared with it. This stays at the site."""

from collections.abc import Sequence
from datetime import datetime, time
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from subspan.data.observations import Observations
from subspan.data.times.dates import date_order, parse_moment
from subspan.io.subspace_files import digest
from subspan.protocol.schemas import StudySettings
from subspan.settings import SIDE_NAMES, SideName

# This many labels are enough to tell days from hours, and to include a day of the month above 12.
_SAMPLED_LABELS = 100


class AxisCount(BaseModel):
    count: int = Field(description="The most rows or columns with a value in any one matrix.")
    noun: str = Field(description='What one of them is: "day", "month", "row" and so on.')


class Provenance(BaseModel):
    """The counts that describe a summary's data. It contains none of the site's values or labels."""

    study: dict[str, Any] = Field(description="The study's settings that shape a summary.")
    matrices: int
    values: int
    lines: dict[SideName, AxisCount]


def shaping_settings(study: StudySettings) -> dict[str, Any]:
    """Return the non-default settings that affect a summary, except the units, which it records itself."""
    names = {name for name, meaning in study.meanings().items() if meaning.shapes_summary}
    return study.model_dump(
        mode="json", include=names - {"standardize", "detect_units"}, exclude_defaults=True
    )


class Kept(NamedTuple):
    """A stored summary with its warnings and provenance. Summaries from release 1 have no provenance."""

    content: bytes
    warnings: list[str]
    provenance: Provenance | None = None

    @property
    def digest(self) -> str:
        return digest(self.content)


def provenance(matrices: list[Observations], study: StudySettings) -> Provenance:
    def lines(side: SideName) -> AxisCount:
        used = (matrix.rows if side == "rows" else matrix.columns for matrix in matrices)
        count = max(int(np.count_nonzero(np.bincount(positions))) for positions in used)
        return AxisCount(count=count, noun=noun(matrices[0].labels(side), side))

    return Provenance(
        study=shaping_settings(study),
        matrices=len(matrices),
        values=sum(len(matrix.values) for matrix in matrices),
        lines={side: lines(side) for side in SIDE_NAMES},
    )


def moments(labels: Sequence[str]) -> list[datetime | None]:
    """Parse each label as a date, or give None. Ambiguous dates are read with the day first."""
    order = date_order(labels)[0] or "day-first"
    return [parse_moment(label, order) for label in labels]


def noun(labels: Sequence[str] | None, side: SideName) -> str:
    """Return the word for one row or column with these labels.

    >>> noun(["2024-01-01", "2024-01-02"], "rows"), noun(["2024-01", "2024-02"], "rows"), noun(["a"], "rows")
    ('day', 'month', 'row')
    """
    sample = (labels or ())[:_SAMPLED_LABELS]
    dates = list(filter(None, moments(sample)))
    if not dates or len(dates) < len(sample):
        return side[:-1]
    if any(date.time() != time() for date in dates):
        return "hour" if all(date.minute == date.second == 0 for date in dates) else "timestamp"
    return "month" if len(dates) > 1 and all(date.day == 1 for date in dates) else "day"
