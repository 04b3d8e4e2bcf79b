"""A target made ready for the models: in their order, as their variables, and in working units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from subspan.arrays import Booleans, Integers
from subspan.data.axes import Axis, axes_of
from subspan.data.censoring import with_substitutes
from subspan.data.coding import ByRow, Coding, Measurements
from subspan.data.observations import Observations
from subspan.data.outliers import find_outliers
from subspan.data.schema import Schema, infer_schema
from subspan.data.times.ordering import Arrangement, arrange
from subspan.data.variables import Variables, transformed_cells
from subspan.errors import InputError
from subspan.estimation.models.prior import NO_PRIORS, Priors, priors_for
from subspan.estimation.models.rows.model import applies
from subspan.estimation.models.rows.prior import TALL
from subspan.estimation.models.sample import Sample
from subspan.factorization.normal import learned_rows
from subspan.integration.representation import Representation
from subspan.settings import SIDE_NAMES, Settings
from subspan.wording import option

_DENSE = 0.5  # the share of cells seen, from which the row model needs no other beside it. Empirical.
_RARE_ROWS = 1000  # of a column that is seldom measured, which are learned from besides the random ones


@dataclass(frozen=True)
class PreparedTarget:
    """A target as the models take it, with what it needs to turn their answers back.

    Attributes:
        cells: Every observation, by the input's rows and columns, under the study's transform.
        places: For each side, where each of the input's lines stands in the models' order.
        measurements: Those that are learned from, in working units. Of a tall table, only some rows'.
        outlying: Which of those were set aside, where there are no fences.
        blank: A sample with no cell, which says all else that is known of the matrix.
        is_tall: Whether the models learn from some of these rows, or others, and fill a block at a time.
    """

    observations: Observations
    settings: Settings
    variables: Variables
    cells: Measurements
    places: tuple[Integers, Integers]
    measurements: Measurements
    outlying: Booleans
    blank: Sample
    is_tall: bool

    @cached_property
    def sample(self) -> Sample:
        kept = self.measurements.where(~self.outlying) if self.outlying.any() else self.measurements
        sample = self.sample_of(kept, self.blank.shape[0])
        return sample if self.variables.coding else sample.mirrored()

    def sample_of(self, measurements: Measurements, height: int) -> Sample:
        blank = self.blank
        sample = Sample.of(*measurements, (height, blank.shape[1]), self.zero)
        return replace(
            sample,
            axes=blank.axes,
            fields=blank.fields,
            discrete=blank.discrete,
            exchangeable=blank.exchangeable,
            row_wise=blank.row_wise,
        )

    @property
    def zero(self) -> float:
        """The data's own zero in working units; the mean, where columns are standardised."""
        return 0.0 if self.variables.is_table else float(self.variables.zeros[0])

    def for_rows(self, observations: Observations) -> "PreparedTarget":
        """Other rows with the same columns, for a target that is `row_wise`."""
        cells = transformed_cells(with_substitutes(observations), self.settings, self.variables.coding)
        places = np.arange(observations.shape[0]), self.places[1]
        return replace(self, observations=observations, cells=cells, places=places, is_tall=True)

    def without(self, outlying: Booleans) -> "PreparedTarget":
        return replace(self, outlying=self.outlying | outlying) if outlying.any() else self

    @cached_property
    def outliers(self) -> Integers:
        """The positions of the observations that were set aside."""
        if (fences := self.variables.fences) is None:
            return np.flatnonzero(self.outlying)
        count = len(self.observations.values)
        return np.flatnonzero(fences.outside(self.cells.columns[:count], self.cells.values[:count]))


def prepare_target(
    observations: Observations,
    representation: Representation | None,
    settings: Settings,
    *,
    row_wise: bool | None = None,
) -> tuple[PreparedTarget, Priors, list[str]]:
    """The target, the priors on its lines in the models' order, and warnings about their alignment.

    Unless it is told, it finds out whether to be `row_wise`.
    """
    measured = with_substitutes(observations)
    if not len(measured.values):
        raise InputError(
            "The target has no observed value, and subspaces alone cannot fill it. Check the file and its "
            "missing-value codes."
        )
    schema = infer_schema(observations, settings, alone=representation is None)
    table, coding = schema.is_table or schema.has_category, Coding.of(schema) if schema.is_coded else None
    cells = transformed_cells(measured, settings, coding)
    priors, warnings = _priors(observations, coding, representation, settings)
    if not schema.is_table and (schema.has_category or schema.seems_table):
        warnings.append(_told_one_unit(is_overruled=table))
    blank = _blank(
        observations, schema, cells, coding, is_table=table, row_wise=False if priors[0] else row_wise
    )
    axes = _axes(observations, representation, blank, is_coded=coding is not None)
    (height, width), by_row = observations.shape, np.argsort(axes[0].order)
    places = by_row, np.arange(width) if coding else np.argsort(axes[1].order)
    if is_tall := blank.row_wise and height > 2 * learned_rows(blank.shape[1]):
        chosen = _some_rows(cells, observations.shape, learned_rows(blank.shape[1]))
        learned, height = ByRow(cells).of(chosen), len(chosen)
    else:
        learned = Measurements(places[0][cells.rows], places[1][cells.columns], cells.values)

    if coding or blank.row_wise:
        variables = Variables.of(learned, width, coding, settings, is_table=table, fenced=True)
        measurements = variables.working(learned)
        outlying = np.zeros(len(measurements.values), bool)
    else:
        outlying = find_outliers(*learned, observations.shape, by_column=False)
        variables = Variables.of(
            learned.where(~outlying), width, None, settings, is_table=False, fenced=False
        )
        measurements = variables.working(learned)

    left, right = (prior and prior.in_order(axis.order) for prior, axis in zip(priors, axes, strict=True))
    if right and table and representation and not representation.settings.standardize:
        right = right.in_scales(variables.scaling.scales)
    blank = replace(blank, shape=(height, blank.shape[1]), axes=axes)
    parts = variables, cells, places, measurements, outlying, blank, is_tall
    return PreparedTarget(observations, settings, *parts), (left, right), warnings


def _told_one_unit(*, is_overruled: bool) -> str:
    setting = f"{option('standardize', False)}, here or in the study, says that the columns have one unit"
    if is_overruled:
        return f"{setting}. A category has none, so they were taken for a table's all the same."
    return f"{setting}, but they seem to have their own. The small ones may be filled badly: leave it out."


def _blank(
    observations: Observations,
    schema: Schema,
    cells: Measurements,
    coding: Coding | None,
    *,
    is_table: bool,
    row_wise: bool | None,
) -> Sample:
    shape = observations.shape[0], len(coding.fields) if coding else observations.shape[1]
    is_suited = row_wise is None and _suits_rows(cells, observations.shape, shape[1], is_table=is_table)
    exchangeable = bool(row_wise) or ((is_table or is_suited) and schema.rows_are_exchangeable)
    return replace(
        Sample.of(*cells.where(slice(0)), shape, 0),
        fields=coding.fields if coding and is_table else None,
        discrete=~coding.of_kind("continuous") if coding else None,
        exchangeable=exchangeable,
        row_wise=bool(row_wise) or (is_suited and exchangeable),
    )


def _axes(
    observations: Observations, representation: Representation | None, blank: Sample, *, is_coded: bool
) -> tuple[Arrangement, Arrangement]:
    """Lines whose order means nothing to the models stay as they are."""

    def axis(side: int, *, is_plain: bool) -> Arrangement:
        if is_plain:
            return Arrangement.plain(blank.shape[side])
        shared = representation.side(SIDE_NAMES[side]) if representation else None
        return arrange(observations, SIDE_NAMES[side], shared.labels if shared else None)

    return axis(0, is_plain=blank.row_wise), axis(1, is_plain=blank.row_wise or is_coded)


def _priors(
    observations: Observations,
    coding: Coding | None,
    representation: Representation | None,
    settings: Settings,
) -> tuple[Priors, list[str]]:
    """A table's variables are matched by their labels, or else by their columns' positions."""
    if representation is None:
        return NO_PRIORS, []
    axes, shared = axes_of(observations, settings), representation.columns
    if coding is None or shared is None:
        return priors_for(axes, representation)
    if shared.labels is not None and (axes["columns"].labels is not None or (coding.widths > 1).any()):
        return priors_for({**axes, "columns": Axis(len(coding.fields), coding.labels)}, representation)
    (left, right), warnings = priors_for(axes, representation)
    return (left, right and right.in_order(coding.fields)), warnings


def _suits_rows(cells: Measurements, shape: tuple[int, int], width: int, *, is_table: bool) -> bool:
    """Whether the row model would be as good as any, if the rows are in no order."""
    density = len(cells.values) / (shape[0] * shape[1])
    if not applies((shape[0], width), min(density, 1), is_table=is_table):
        return False
    if is_table:
        return shape[0] >= (width if density >= _DENSE else TALL * width)
    return (
        shape[0] >= TALL * width
        and _DENSE <= density <= 1
        and bool(np.bincount(cells.columns, None, width).all())
    )


def _some_rows(cells: Measurements, shape: tuple[int, int], count: int) -> Integers:
    random = np.random.default_rng(0)
    chosen = [random.choice(shape[0], count, replace=False)]
    for column in np.flatnonzero(np.bincount(cells.columns) * count < _RARE_ROWS * shape[0]):
        chosen.append(random.permutation(cells.rows[cells.columns == column])[:_RARE_ROWS])
    return np.unique(np.concatenate(chosen))
