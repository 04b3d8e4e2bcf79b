"""Compute a site's moments, within the disclosure limits.

The figures are those of a multivariate normal distribution that is fitted by EM, so rows with gaps count too.
With k = `FEWEST_ROWS`, the limits are these:

- A level that fewer than k rows have is treated as missing. Dropping only its indicator would not do, because
  the other levels' figures would give it away by subtraction.
- A column needs k rows that differ from its commonest value, and k rows of each value if it has only two.
- A pair of columns needs the same among the rows that have both. If both have levels, no combination of
  levels may occur between 1 and k − 1 times, since the correlations would give that count.
- The figures of levels and binary columns are rounded to about their standard errors. Their exact values
  without gaps are simple fractions, so the last digits would describe the few rows that EM filled.
- The site needs `ROWS_PER_VARIABLE` rows for each variable.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from subspan.arrays import Booleans, Floats, Integers
from subspan.data.annotations import CarryReason
from subspan.data.censoring import with_substitutes
from subspan.data.coding import ByRow, Coding, dense
from subspan.data.kinds import ColumnSchema, describe_columns
from subspan.data.labels import match_labels
from subspan.data.observations import Observations
from subspan.data.outliers import Fences
from subspan.data.transforms import fitted_power
from subspan.data.variables import transformed_cells
from subspan.factorization.normal import Normal, Wishart, learned_rows, scatter_of
from subspan.settings import Settings
from subspan.source.moments import (
    MOST_VARIABLES,
    Figures,
    Moments,
    Variable,
    anchors,
    column_numbers,
    power_transform,
    variables_of,
)
from subspan.source.policy import FEWEST_ROWS, PolicyError
from subspan.threads import serial_blas
from subspan.wording import option

ROWS_PER_VARIABLE = 3
"""With n ≥ 3p, the p (p + 3) / 2 figures on each scale are far fewer than the n p values behind them."""

# A column with fewer values than this for each variable gives no correlations. They would nearly determine
# its values for someone who knows the other columns, and EM would overfit them.
_VALUES_PER_VARIABLE = 2
_MOST_ROWS = 5 * learned_rows(1)  # A taller table is sampled. More rows would not change the merged model.
_PRIOR_ROWS = 0.1  # This weak prior keeps the covariance invertible, and hardly blurs an exact identity.
_ROUNDS, _TOLERANCE = 200, 1e-4  # EM stops when no standardised figure changes by more than the tolerance.


class SiteTable(NamedTuple):
    """A site's rows as a (rows, variables) array, with NaN in the gaps."""

    variables: list[Variable]
    values: Floats

    @property
    def columns(self) -> Integers:
        return column_numbers(self.variables)

    def where(self, keep: Booleans) -> "SiteTable":
        return SiteTable([self.variables[k] for k in np.flatnonzero(keep)], self.values[:, keep])


def site_moments(matrices: Sequence[Observations], settings: Settings) -> Moments:
    """Compute the moments of the rows of all `matrices`.

    Raises:
        PolicyError: There are too few rows for the columns.
    """
    most = max(_MOST_ROWS // len(matrices), 1)
    table = _stacked([_site_table(matrix, settings, most) for matrix in matrices])
    table = _without_rare_values(table)
    values = table.values[~np.isnan(table.values).all(axis=1)]
    require_enough_rows(len(values), len(table.variables))
    counts = np.sum(~np.isnan(values), axis=0)
    is_joint = counts >= _VALUES_PER_VARIABLE * len(counts)
    pairs = _safe_pairs(table) & np.outer(is_joint, is_joint)
    pairs |= table.columns == table.columns[:, None]
    variables = [
        variable.model_copy(update={"never_negative": variable.is_continuous and bool(least >= 0)})
        for variable, least in zip(table.variables, np.nanmin(values, axis=0), strict=True)
    ]
    blocks = np.where(is_joint, -1, table.columns)
    with serial_blas():
        measured = _fitted(values, blocks, pairs)
        origins, units = anchors(variables, measured.means, measured.deviations)
        powers = np.ones(len(variables))
        for k in np.flatnonzero([variable.is_continuous for variable in variables]):
            powers[k] = round(fitted_power((values[~np.isnan(values[:, k]), k] - origins[k]) / units[k]), 2)
        normal = power_transform(origins, units, powers).forward(np.arange(len(powers)), values)
        transformed = _fitted(normal, blocks, pairs) if (powers != 1).any() else measured
    is_discrete = np.array([not variable.is_continuous for variable in variables])
    measured, transformed = (_rounded(figures, counts, is_discrete) for figures in (measured, transformed))
    return Moments.of(variables, counts.astype(float), powers, measured, transformed)


def _rounded(figures: Figures, counts: Integers, is_discrete: Booleans) -> Figures:
    """Round the discrete variables' figures to the largest power of ten below their standard error."""

    def rounded(values: Floats, errors: Floats, chosen: Booleans) -> Floats:
        steps = 10 ** np.floor(np.log10(errors))
        return np.where(chosen, np.round(values / steps) * steps, values)

    errors, pair_errors = figures.deviations / np.sqrt(counts), 1 / np.sqrt(np.minimum.outer(counts, counts))
    is_mixed = (is_discrete | is_discrete[:, None]) & ~np.eye(len(counts), dtype=bool)
    return Figures(
        rounded(figures.means, errors, is_discrete),
        rounded(figures.deviations, errors, is_discrete),
        np.clip(rounded(figures.correlations, pair_errors, is_mixed), -1, 1),
    )


def require_enough_rows(rows: float, width: int) -> None:
    """Raise `PolicyError` unless that many rows may give the moments of `width` variables."""
    fewer = f"share fewer columns, or share subspaces only with {option('share', 'subspaces')}."
    if width > MOST_VARIABLES:
        raise PolicyError(f"Moments can cover {MOST_VARIABLES} variables, not {width:,}. Either {fewer}")
    if not width:
        raise PolicyError(
            f"No column has enough rows to share its moments: each figure must rest on {FEWEST_ROWS} or "
            f"more. Add rows, or share subspaces only with {option('share', 'subspaces')}."
        )
    if rows < (needed := ROWS_PER_VARIABLE * width):
        raise PolicyError(
            f"There are too few rows to share moments: {width} variables need {needed} rows, and there are "
            f"{rows:,.0f}. So many figures would give much of the data away. Add rows, {fewer}"
        )


def _site_table(observations: Observations, settings: Settings, most_rows: int) -> SiteTable:
    """Code the study's rows and columns as variables, without identifiers and gross outliers."""
    observations = with_substitutes(observations)
    columns = describe_columns(observations, settings)
    cells = transformed_cells(observations, settings, Coding(columns))
    is_continuous = np.array([column.kind == "continuous" for column in columns])
    fences = Fences.of(cells.columns, cells.values, is_continuous)
    cells = cells.where(~fences.outside(cells.columns, cells.values))
    rows = np.flatnonzero(_in_study(observations.labels("rows"), settings.row_labels, observations.shape[0]))
    if len(rows) > most_rows:
        rows = np.sort(np.random.default_rng(0).choice(rows, most_rows, replace=False))
    matrix = dense(ByRow(cells).of(rows), (len(rows), len(columns)))
    names = [column.name for column in columns] if observations.column_labels else None
    variables: list[Variable] = []
    parts: list[Floats] = [np.empty((len(rows), 0))]
    for position in np.flatnonzero(_in_study(names, settings.column_labels, len(columns))):
        # A column that is constant in one of a site's tables may vary over all of them.
        if (column := columns[position]).count and column.reason in (None, CarryReason.CONSTANT):
            variables += variables_of(column)[0]
            parts.append(_coded(column, matrix[:, position]))
    return SiteTable(variables, np.hstack(parts))


def _in_study(own: Sequence[str] | None, declared: Sequence[str] | None, size: int) -> Booleans:
    return np.ones(size, bool) if own is None or declared is None else match_labels(own, declared) >= 0


def _coded(column: ColumnSchema, values: Floats) -> Floats:
    """Convert a column's values to a (rows, variables) array."""
    if (by_level := variables_of(column)[1]) is None:
        return values[:, None]
    is_level = values[:, None] == np.array(column.codes)
    return np.where(is_level.any(axis=1, keepdims=True), is_level @ by_level, np.nan)


def _stacked(tables: list[SiteTable]) -> SiteTable:
    """Stack the tables' rows. A column has the form, numbers or levels, that it has where it first occurs."""
    variables: dict[tuple[str, str | None], Variable] = {}
    has_levels: dict[str, bool] = {}
    for variable in (variable for table in tables for variable in table.variables):
        is_level = variable.level is not None
        has_form = has_levels.setdefault(variable.key[0], is_level) == is_level
        if has_form and variables.setdefault(variable.key, variable).values is None:
            variables[variable.key] = variable
    parts = []
    for table in tables:
        own = {variable.key: table.values[:, k] for k, variable in enumerate(table.variables)}
        zeros = {column: 0 * values for (column, level), values in own.items() if level is not None}
        part = np.full((len(table.values), len(variables)), np.nan)
        for k, key in enumerate(variables):
            part[:, k] = own.get(key, zeros.get(key[0], np.nan) if has_levels[key[0]] else np.nan)
        parts.append(part)
    values = np.vstack(parts)
    checked = [
        variable if not variable.values or _groups(own)[1] else variable.model_copy(update={"values": None})
        for variable, own in zip(variables.values(), values.T, strict=True)
    ]
    return SiteTable(checked, values)


def _groups(values: Floats) -> tuple[list[Booleans], bool]:
    """Return the groups of rows that a variable's figures describe, and whether it has only two values."""
    is_seen = ~np.isnan(values)
    distinct, counts = np.unique(values[is_seen], return_counts=True)
    is_commonest = values == (distinct[counts.argmax()] if len(distinct) else np.nan)
    is_binary = len(distinct) == 2
    return [is_seen & ~is_commonest, *([is_commonest] if is_binary else [])], is_binary


def _without_rare_values(table: SiteTable) -> SiteTable:
    """Treat rare levels as missing, and drop each variable that describes too small a group of rows."""
    values, columns = table.values.copy(), table.columns
    for k, variable in enumerate(table.variables):
        if variable.level is not None and np.nansum(values[:, k]) < FEWEST_ROWS:
            values[np.ix_(values[:, k] == 1, columns == columns[k])] = np.nan
    keep = [all(group.sum() >= FEWEST_ROWS for group in _groups(own)[0]) for own in values.T]
    return SiteTable(table.variables, values).where(np.array(keep, bool))


def _safe_pairs(table: SiteTable) -> Booleans:
    """Mark the pairs whose correlation may leave. A category's indicators are all withheld together."""
    found, columns = [_groups(own) for own in table.values.T], table.columns
    groups = np.column_stack([group for own, _ in found for group in own]).astype(float)
    owners = np.repeat(columns, [len(own) for own, _ in found])
    is_binary = np.array([is_binary for own, is_binary in found for _ in own])
    is_unsafe = np.zeros((columns.max() + 1,) * 2, bool)
    first, second = np.nonzero(groups.T @ ~np.isnan(table.values) < FEWEST_ROWS)
    is_unsafe[owners[first], columns[second]] = True
    cells = groups.T @ groups
    first, second = np.nonzero((cells > 0) & (cells < FEWEST_ROWS) & np.outer(is_binary, is_binary))
    is_unsafe[owners[first], owners[second]] = True
    return np.asarray(~(is_unsafe | is_unsafe.T)[np.ix_(columns, columns)])


def _fitted(values: Floats, blocks: Integers, pairs: Booleans) -> Figures:
    """Fit each block of variables separately, and withhold the correlations of all but the `pairs`."""
    centres, scales = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    means, covariance = np.zeros(len(blocks)), np.zeros(pairs.shape)
    for block in np.unique(blocks):
        own = blocks == block
        normal = _converged((values[:, own] - centres[own]) / scales[own])
        means[own], covariance[np.ix_(own, own)] = normal.mean, normal.covariance
    return Figures.of(
        centres + means * scales, np.where(pairs, covariance, np.nan) * np.outer(scales, scales)
    )


def _converged(values: Floats) -> Normal:
    """Run EM to convergence. Stopping early, as a predictive fit may, would weaken the correlations."""
    values, identity = values[~np.isnan(values).all(axis=1)], np.eye(values.shape[1])
    normal, prior = Normal(np.zeros(len(identity)), identity), Wishart(identity, _PRIOR_ROWS, 0 * identity[0])
    for _ in range(_ROUNDS):
        scatter, previous = scatter_of(values, normal), normal
        normal = Normal(scatter.mean, prior.updated(scatter.sums, len(values) - 1))
        if np.abs(normal.covariance - previous.covariance).max() < _TOLERANCE:
            break
    return normal
