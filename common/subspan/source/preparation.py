"""From observed values to the scale that models work on, and back."""

from dataclasses import dataclass, replace

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.data.labels import match_labels
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.settings import SIDE_NAMES, Settings, SideName
from subspan.source.axes import axes_of, declared_axes, require_fit

_LARGEST = 1e150  # squares must stay finite


def line_name(observations: Observations, side: SideName, position: int) -> int | str:
    labels = observations.labels(side)
    return int(position) if labels is None else labels[position]


def transformed(observations: Observations, settings: Settings) -> Floats:
    """The values under the study's transform."""
    values = observations.values
    floor = {"none": -np.inf, "log": 0, "log1p": -1}[settings.transform]
    if len(values) and (values.min() <= max(floor, -_LARGEST) or values.max() >= _LARGEST):
        index = int(np.argmax((values <= floor) | (np.abs(values) >= _LARGEST)))
        row = line_name(observations, "rows", observations.rows[index])
        column = line_name(observations, "columns", observations.columns[index])
        cure = (
            f"the {settings.transform} transform needs values above {floor}. Correct it, mark it as missing, "
            "or choose another transform (log1p allows zeros)"
            if values[index] <= floor
            else "that is too large to compute with. Mark it as missing, or change the unit"
        )
        raise InputError(f"Row {row!r}, column {column!r} holds {values[index]:g}, and {cure}.")
    if settings.transform == "none":
        return values
    return np.log(values) if settings.transform == "log" else np.log1p(values)


def restored(values: Floats, settings: Settings) -> Floats:
    """Undo the transform, and apply the bounds."""
    if settings.transform != "none":
        values = np.minimum(values, 700)
        values = np.exp(values) if settings.transform == "log" else np.expm1(values)
    if settings.lower is None and settings.upper is None:
        return values
    return np.clip(values, settings.lower, settings.upper)


def prepare(observations: Observations, settings: Settings, name: str = "the data") -> Observations:
    """A site's matrix, cut to the study's declared labels and transformed, but not standardised."""
    require_fit(axes_of(observations, settings), declared_axes(settings), name, "the study")
    for side in SIDE_NAMES:
        own, declared = observations.labels(side), settings.labels(side)
        if own is not None and declared is not None:
            observations = _cut(observations, side, match_labels(own, declared), declared)
    if not len(observations.values):
        raise InputError(f"There is no observed value in {name}. Check the file and its missing-value codes.")
    if settings.transform == "none":
        transformed(observations, settings)
        return observations
    return replace(observations, values=transformed(observations, settings))


def _cut(
    observations: Observations, side: SideName, places: Integers, declared: tuple[str, ...]
) -> Observations:
    """Keep the declared lines that the matrix has, in the study's order and spelling."""
    present = np.unique(places[places >= 0])
    lines = places[observations.rows if side == "rows" else observations.columns]
    keep = lines >= 0
    lines, labels = np.searchsorted(present, lines[keep]), tuple(declared[place] for place in present)
    is_rows = side == "rows"
    return Observations(
        lines if is_rows else observations.rows[keep],
        observations.columns[keep] if is_rows else lines,
        observations.values[keep],
        shape=(len(labels), observations.shape[1]) if is_rows else (observations.shape[0], len(labels)),
        row_labels=labels if is_rows else observations.row_labels,
        column_labels=observations.column_labels if is_rows else labels,
        grid=observations.grid,
    )


@dataclass(frozen=True)
class Scaling:
    """A centre and a scale for each column: its own, or one for the whole matrix."""

    centres: Floats
    scales: Floats

    @classmethod
    def of(cls, columns: Integers, values: Floats, width: int, *, by_column: bool) -> "Scaling":
        centre = float(values.mean())
        spread = float(np.abs(values - centre).max())
        # Without any spread, the size of the value is the only hint at how far others may be from it.
        scale = spread * float(((values - centre) / spread).std()) if np.ptp(values) else abs(centre) or 1.0
        if not by_column:
            return cls(np.full(width, centre), np.full(width, scale))
        counts = np.bincount(columns, minlength=width)
        centres = np.where(counts > 0, np.bincount(columns, values, width) / np.maximum(counts, 1), centre)
        squares = np.bincount(columns, (values - centres[columns]) ** 2, width)
        scales = np.sqrt(squares / np.maximum(counts - 1, 1))
        flat = scales <= 1e-12 * np.abs(centres)
        guess = np.where(counts > 0, np.abs(centres) / np.maximum(counts, 1), scale)
        return cls(centres, np.where(flat, np.where(guess > 0, guess, 1), scales))

    def apply(self, columns: Integers, values: Floats) -> Floats:
        return (values - self.centres[columns]) / self.scales[columns]
