"""Prepare a site's matrices for fitting, under its study's settings and the data's schema."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subspan.arrays import Booleans, Integers
from subspan.data.axes import axes_of, declared_axes, require_fit
from subspan.data.censoring import with_substitutes
from subspan.data.coding import Coding
from subspan.data.declared import as_declared, entries_for
from subspan.data.faults.finding import without_faults
from subspan.data.labels import match_labels
from subspan.data.observations import Observations
from subspan.data.schema import Schema, infer_schemas
from subspan.data.transforms import PowerTransform, transformed
from subspan.data.variables import Variables, transformed_cells
from subspan.errors import InputError
from subspan.settings import SIDE_NAMES, Settings, SideName
from subspan.source.moment_fitting import site_moments
from subspan.source.moments import Moments
from subspan.source.policy import FEWEST_ROWS


class PreparedSite(NamedTuple):
    """A site's data, ready to be fitted.

    Attributes:
        matrices: The matrices, cut to the study's labels and transformed, with a table's columns coded as
            variables. Empty rows and columns are dropped if they have labels.
        settings: The study's settings, with `standardize` taken from the schema.
        cell_count: The number of observed cells behind the matrices.
        has_private_rows: Whether the schema says that the rows belong to the site, as its patients do.
        notes: Warnings on how the files were read.
        moments: The moments of the columns, if the settings share them.
    """

    matrices: list[Observations]
    settings: Settings
    cell_count: int
    has_private_rows: bool
    notes: list[str]
    moments: Moments | None = None


def matrix_names(count: int) -> list[str]:
    return ["the data"] if count == 1 else [f"matrix {k + 1}" for k in range(count)]


def prepare_site(matrices: list[Observations], settings: Settings) -> PreparedSite:
    """Infer the schema of `matrices`, which are as they were read, and prepare each of them."""
    judged = [without_faults(as_declared(matrix, settings), settings) for matrix in matrices]
    matrices = [trusted for trusted, _ in judged]
    schemas = infer_schemas(matrices, settings)
    settings = settings.model_copy(update={"standardize": schemas[0].is_table})
    prepared, count = [], 0
    for matrix, schema, name in zip(matrices, schemas, matrix_names(len(matrices)), strict=True):
        ready = _drop_empty(_prepare_by_schema(matrix, schema, settings, name), settings)
        prepared.append(ready)
        # A category's cell has become several values, and counts once.
        count += min(len(ready.values), len(matrix.values) + len(matrix.annotations.censored.rows))
    notes = list(dict.fromkeys(note for matrix in matrices for note in matrix.annotations.notes))
    if faulty := sum(len(faults.values) for _, faults in judged):
        notes.append(f"Spikes and stuck readings were left out of the summary ({faulty:,} in all).")
    moments = site_moments(matrices, settings) if settings.share == "moments" else None
    return PreparedSite(prepared, settings, count, schemas[0].private_rows is not None, notes, moments)


def _prepare_by_schema(
    observations: Observations, schema: Schema, settings: Settings, name: str
) -> Observations:
    annotations, labels = observations.annotations, observations.labels("columns")
    is_detected_table = schema.is_table and settings.detect_units
    if not (is_detected_table or schema.has_kinds or (labels and schema.has_private_columns)):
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
        observations = _as_variables(observations, Coding.of(schema), settings)
    # Coding has already applied the transform and the study's columns, so only the rows remain to cut.
    rows_only = {"transform": "none", "column_labels": None, "column_count": None}
    return prepare(observations, settings.model_copy(update=rows_only), name)


def _as_variables(observations: Observations, coding: Coding, settings: Settings) -> Observations:
    """Code the columns as transformed variables. A variable that must not leave is left empty."""
    observations = with_substitutes(observations)
    is_table = settings.standardize
    cells = transformed_cells(observations, settings, coding)
    variables = Variables.of(cells, observations.shape[1], coding, settings, is_table=is_table, fenced=True)
    rows, columns, values = variables.working(cells)
    if is_table and settings.detect_units:
        values = PowerTransform.of_table(columns, values, variables.zeros, variables.continuous).forward(
            columns, values
        )
    else:
        values = values * variables.scaling.scales[columns] + variables.scaling.centres[columns]
    kept = _may_leave(coding, variables, np.bincount(columns, minlength=variables.width), settings)[columns]
    is_labelled = observations.column_labels is not None or (coding.widths > 1).any()
    return Observations(
        rows[kept],
        columns[kept] if is_labelled else coding.fields[columns[kept]],
        values[kept],
        shape=(observations.shape[0], variables.width if is_labelled else observations.shape[1]),
        row_labels=observations.row_labels,
        column_labels=coding.labels if is_labelled else None,
        grid=observations.grid,
    )


def _may_leave(coding: Coding, variables: Variables, counts: Integers, settings: Settings) -> Booleans:
    """Mark the variables that may leave: all but rare undeclared levels and columns outside the study."""
    names = [coding.columns[field].name for field in coding.fields]
    names_a_level = np.array(coding.labels, object) != np.array(names, object)
    is_declared = np.array([column.declared.levels is not None for column in coding.columns])[coding.fields]
    is_common = (variables.shares * (counts + 1) - 0.5).round() >= FEWEST_ROWS
    allowed = ~names_a_level | is_declared | is_common
    if (
        settings.column_labels is not None
        and (places := match_labels(names, settings.column_labels)).max() >= 0
    ):
        allowed &= places >= 0
    return np.asarray(allowed)


def _drop_empty(observations: Observations, settings: Settings) -> Observations:
    """Drop labelled rows and columns that have no observation.

    Labels that only count from 0 or 1 are kept, because other sites may be matched to them by position.
    """
    for side, indices in zip(SIDE_NAMES, (observations.rows, observations.columns), strict=True):
        labels = observations.labels(side)
        if (
            labels is None
            or observations.grid
            or settings.is_grid(side)
            or labels[:2] in (("0", "1"), ("1", "2"))
        ):
            continue
        if not (is_observed := np.bincount(indices, minlength=len(labels)) > 0).all():
            observations = _cut(
                observations, side, np.where(is_observed, np.arange(len(is_observed)), -1), labels
            )
    return observations


def prepare(observations: Observations, settings: Settings, name: str = "the data") -> Observations:
    """Cut a matrix to the study's declared labels and transform it, without standardising it."""
    require_fit(axes_of(observations, settings), declared_axes(settings), name, "the study")
    for side in SIDE_NAMES:
        own, declared = observations.labels(side), settings.labels(side)
        if own is not None and declared is not None:
            observations = _cut(observations, side, match_labels(own, declared), declared)
    if not len(observations.values):
        raise InputError(f"There is no observed value in {name}. Check the file and its missing-value codes.")
    if settings.transform == "none":
        transformed(observations, settings)  # This also checks that the values are usable.
        return observations
    return replace(observations, values=transformed(observations, settings))


def _cut(
    observations: Observations, side: SideName, places: Integers, declared: tuple[str, ...]
) -> Observations:
    """Keep the declared rows or columns that the matrix has, in the study's order and spelling."""
    present = np.unique(places[places >= 0])
    indices = places[observations.rows if side == "rows" else observations.columns]
    keep = indices >= 0
    indices, labels = np.searchsorted(present, indices[keep]), tuple(declared[place] for place in present)
    is_rows = side == "rows"
    return Observations(
        indices if is_rows else observations.rows[keep],
        observations.columns[keep] if is_rows else indices,
        observations.values[keep],
        shape=(len(labels), observations.shape[1]) if is_rows else (observations.shape[0], len(labels)),
        row_labels=labels if is_rows else observations.row_labels,
        column_labels=observations.column_labels if is_rows else labels,
        grid=observations.grid,
    )
