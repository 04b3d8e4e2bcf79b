"""A site's matrices, brought under its study's settings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subspan.arrays import Integers
from subspan.data.axes import axes_of, declared_axes, require_fit
from subspan.data.declared import as_declared
from subspan.data.dictionary import entries_for
from subspan.data.kinds import private_columns
from subspan.data.labels import match_labels
from subspan.data.observations import Observations
from subspan.data.origins import row_names
from subspan.data.text_columns import names_an_identifier
from subspan.data.times.rows import timed_rows
from subspan.data.transforms import transformed
from subspan.data.units import has_own_units, is_table
from subspan.data.variables import has_kinds
from subspan.errors import InputError
from subspan.settings import SIDE_NAMES, Settings, SideName
from subspan.source.tables import as_variables

_VOTERS = 5  # matrices of a list, which settle whether they are tables


class PreparedSite(NamedTuple):
    """A site's data, ready to be fitted.

    Attributes:
        matrices: As they are fitted: cut to the study's labels, transformed, a table's columns as variables.
            A line with nothing in it is gone if it has a label to go by.
        settings: With `standardize` settled.
        cell_count: Of the observed cells behind them.
        has_own_rows: Whether the rows are plainly the site's own, as patients are.
        notes: Warnings on how the files were read.
    """

    matrices: list[Observations]
    settings: Settings
    cell_count: int
    has_own_rows: bool
    notes: list[str]


def matrix_names(count: int) -> list[str]:
    return ["the data"] if count == 1 else [f"matrix {k + 1}" for k in range(count)]


def prepare_site(matrices: list[Observations], settings: Settings) -> PreparedSite:
    """`matrices` are as they were read."""
    matrices = [as_declared(matrix, settings) for matrix in matrices]
    voters = matrices[:: len(matrices) // _VOTERS + 1]
    table = 2 * sum(is_table(matrix, settings) for matrix in voters) > len(voters)
    settings = settings.model_copy(update={"standardize": table})
    prepared, count = [], 0
    for matrix, name in zip(matrices, matrix_names(len(matrices)), strict=True):
        ready = _without_empty_lines(_prepared(matrix, settings, name), settings)
        prepared.append(ready)
        # A category's cell has become several values, and counts once.
        count += min(len(ready.values), len(matrix.values) + len(matrix.annotations.censored.rows))
    notes = list(dict.fromkeys(note for matrix in matrices for note in matrix.annotations.notes))
    return PreparedSite(prepared, settings, count, _has_own_rows(matrices[0], settings), notes)


def _prepared(observations: Observations, settings: Settings, name: str) -> Observations:
    annotations, labels = observations.annotations, observations.labels("columns")
    is_found = settings.standardize and settings.detect_units
    if not (
        is_found or has_kinds(observations, settings) or (labels and private_columns(observations, settings))
    ):
        return prepare(observations, settings, name)
    if labels is not None:
        entries = entries_for(labels, settings.columns)
        labels = tuple(entries[k][0] if k in entries else label for k, label in enumerate(labels))
    axes = axes_of(observations, settings)
    require_fit(
        {**axes, "columns": replace(axes["columns"], labels=labels)},
        declared_axes(settings),
        name,
        "the study",
    )
    if len(observations.values) or len(annotations.censored.rows):
        observations = as_variables(observations, settings)
    of_rows = {"transform": "none", "column_labels": None, "column_count": None}
    return prepare(observations, settings.model_copy(update=of_rows), name)


def _has_own_rows(observations: Observations, settings: Settings) -> bool:
    """Rows are the site's own if they are people or its own units, or a table's that are not times.

    That goes by the data, even where the study takes it for a matrix.
    """
    if settings.labels("rows") or settings.count("rows"):
        return False
    if (timed := timed_rows(observations)) is not None:
        return timed.units is not None
    annotations, first = observations.annotations, (observations.labels("rows") or ("",))[0]
    if any(map(names_an_identifier, [*row_names(observations), first.rstrip("0123456789 _-#.")])):
        return True
    if annotations.levels or any(column.reason.startswith("identifiers") for column in annotations.carried):
        return True
    # Nothing about a bare array is plain, and it has no label to keep at home.
    if observations.row_labels is None and observations.column_labels is None:
        return False
    if settings.detect_units:
        return settings.standardize
    return not settings.standardize and has_own_units(observations, observations.values)


def _without_empty_lines(observations: Observations, settings: Settings) -> Observations:
    """Labels that merely count the lines are kept, since others may be matched to them by position."""
    for side, lines in zip(SIDE_NAMES, (observations.rows, observations.columns), strict=True):
        labels = observations.labels(side)
        if (
            labels is None
            or observations.grid
            or settings.is_grid(side)
            or labels[:2] in (("0", "1"), ("1", "2"))
        ):
            continue
        if not (has := np.bincount(lines, minlength=len(labels)) > 0).all():
            observations = _cut(observations, side, np.where(has, np.arange(len(has)), -1), labels)
    return observations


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
