"""Code a table under differential privacy, using only its header and the dictionary.

The inferred schema depends on the values, so it cannot be used here. Nothing in this module compares rows. A
value that cannot be used is left out, because an error would reveal it.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from subspan.arrays import Floats
from subspan.data.annotations import Annotations
from subspan.data.axes import Axis
from subspan.data.coding import Coding, Measurements
from subspan.data.column_types import level_key, names_an_identifier
from subspan.data.declared import entries_for
from subspan.data.kinds import ColumnSchema
from subspan.data.labels import quoted
from subspan.data.observations import Observations
from subspan.data.private_rows import private_rows
from subspan.data.units import are_places
from subspan.errors import InputError
from subspan.settings import NUMERIC_KINDS, Column, ColumnKind, Privacy, Settings
from subspan.source.privacy.units import column_places, leniently_transformed
from subspan.wording import option


def header_says_table(matrices: Sequence[Observations], settings: Settings, privacy: Privacy) -> bool:
    """Tell whether the columns have their own units, from the settings or else from a wide file's header.

    Labels that are times, numbers, or one word with a number ("sensor 7") mark a matrix. Names mark a table.
    """
    if not settings.detect_units:
        return settings.standardize
    if settings.standardize or settings.columns:
        return True
    if privacy.unit == "matrix" or any(matrix.gathered for matrix in matrices):
        return False
    return _names_variables(settings.column_labels or matrices[0].labels("columns") or ())


def header_says_private_rows(matrices: Sequence[Observations], settings: Settings) -> bool:
    """Tell whether the row labels that would leave are the site's own, judging by the labels alone.

    Labels that the settings do not declare leave only if all matrices have the same, so the first decides.
    """
    first = matrices[0]
    if settings.row_labels or settings.row_count or first.row_labels is None or first.gathered:
        return False
    header = replace(first, rows=first.rows[:0], columns=first.columns[:0], values=first.values[:0])
    header = replace(header, annotations=Annotations(row_names=first.annotations.row_names))
    return private_rows(header, holds_records=_names_variables(first.labels("columns") or ())) is not None


def _names_variables(labels: tuple[str, ...]) -> bool:
    return len({re.sub(r"\d+", "", label) for label in labels}) > 1 and not are_places(labels)


def usable_columns(matrix: Observations, settings: Settings) -> Observations:
    """Rename the columns as the dictionary does, and drop identifiers and text with undeclared levels."""
    names = matrix.labels("columns")
    if matrix.gathered or (names is None and not matrix.annotations.levels):
        return matrix
    entries = entries_for(names or tuple(map(str, range(matrix.shape[1]))), settings.columns)
    kept: dict[int, str] = {}
    for position in range(matrix.shape[1]):
        name, declared = entries.get(position, (names[position] if names else str(position), Column()))
        if declared.kind == "carried" or (declared == Column() and names_an_identifier(name)):
            continue
        if not declared.levels and (position in matrix.annotations.levels or declared.kind == "category"):
            warnings.warn(
                f"The column {quoted(name)} was left out: under differential privacy a level leaves only if "
                f"the study declares it. List its levels in the dictionary ({option('dictionary')}).",
                stacklevel=2,
            )
            continue
        kept[position] = name
    if tuple(kept.values()) == names:
        return matrix
    places = np.full(matrix.shape[1], -1)
    places[list(kept)] = range(len(kept))
    cells = places[matrix.columns] >= 0
    levels = {int(places[k]): each for k, each in matrix.annotations.levels.items() if k in kept}
    if not kept:
        raise InputError("No column is left that may leave under differential privacy. Declare their levels.")
    return Observations(
        matrix.rows[cells],
        places[matrix.columns[cells]],
        matrix.values[cells],
        shape=(matrix.shape[0], len(kept)),
        row_labels=matrix.row_labels,
        column_labels=kept.values(),
        annotations=replace(matrix.annotations, levels=levels),
    )


def public_coding(columns: Axis, settings: Settings) -> Coding:
    """Code the public `columns` as variables, with an indicator for each declared level of a category."""
    names = columns.labels or tuple(map(str, range(columns.size)))
    entries = entries_for(names, settings.columns)
    facts = []
    for position, label in enumerate(names):
        name, declared = entries.get(position, (label, Column()))
        levels = declared.levels or ()
        kind = cast(
            ColumnKind, "continuous" if declared.kind in NUMERIC_KINDS else declared.kind or "category"
        )
        if len(levels) == 2:
            kind = "binary"
        elif not levels and kind != "carried":
            kind = "continuous"
        codes = tuple(map(float, range(len(levels))))
        # Whether the site has any value in the column is private, so each counts as measured.
        facts.append(ColumnSchema(name, kind, declared, levels, codes, count=1))
    return Coding(facts)


def as_variables(table: Observations, columns: Axis, coding: Coding, settings: Settings) -> Observations:
    """Put `table` on the variables of `coding`. The values are transformed but not standardised."""
    places = column_places(table, columns, settings)
    values = leniently_transformed(table.values, settings).copy()
    for position, place in enumerate(places.tolist()):
        own = table.annotations.levels.get(position)
        if place >= 0 and (own is not None or coding.columns[place].levels):
            cells = table.columns == position
            values[cells] = _ranks(table.values[cells], own and own.names, coding.columns[place].levels)
    usable = np.isfinite(values) & (places[table.columns] >= 0)
    if lost := np.count_nonzero(~usable & (places[table.columns] >= 0)):
        warnings.warn(
            f"{lost:,} of {len(values):,} values were left out: they are not among their column's declared "
            "levels, or the study's transform does not allow them.",
            stacklevel=2,
        )
    coded = coding.encode(Measurements(table.rows, places[table.columns], values).where(usable))
    return Observations(
        *coded,
        shape=(table.shape[0], len(coding.labels)),
        row_labels=table.row_labels,
        column_labels=coding.labels if columns.labels or settings.columns else None,
    )


def _ranks(values: Floats, names: Sequence[object] | None, declared: Sequence[object]) -> Floats:
    """Return each value's position among the declared levels, or NaN. `names` decode a coded column."""
    places = {level_key(level): rank for rank, level in enumerate(declared)}
    distinct, inverse = np.unique(values, return_inverse=True)
    spelled = [names[int(value)] if names else value for value in distinct.tolist()]
    return np.array([places.get(level_key(level), np.nan) for level in spelled], float)[inverse]
