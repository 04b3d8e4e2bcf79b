"""Find the kinds of quantity in a target: angles, cumulative meters, intermittent amounts and ceilings.

A kind is declared in the dictionary, or discovered in a column that has no declared kind. All but angles
need rows that are times.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from subspan.arrays import Floats
from subspan.data.coding import Measurements
from subspan.data.labels import quoted
from subspan.data.observations import Observations
from subspan.data.quantities import is_angle, is_cumulative, is_often_zero, is_percentage
from subspan.data.schema import Schema
from subspan.data.times.ordering import Arrangement, arrange
from subspan.data.times.sensors import Sensor, sensors_of
from subspan.errors import InputError
from subspan.estimation.rules.angles import TURN, Angle, course_of, emptiest_direction
from subspan.estimation.rules.intermittent import Intermittent, amounts_beside_zero, idle_rows
from subspan.estimation.rules.meters import Cumulative
from subspan.estimation.rules.recoded import Recoded
from subspan.estimation.rules.relation import Relation
from subspan.estimation.rules.rule_set import RuleSet
from subspan.estimation.rules.support import Support, find_support
from subspan.settings import Column, Settings
from subspan.wording import option

_FEWEST_TIMES = 24  # A shorter series shows no kind.
_FEWEST_AMOUNTS = 4  # A column with no more distinct values than this holds states, and not amounts.
_FEWEST_PILED = 5  # A ceiling or a floor is tested only if this many readings lie on it.
_MOST_DECIMALS = 4  # Readings with more decimals than this are taken as exact.


@dataclass
class Quantities:
    """The rules for a target's kinds of quantity, and the sensors of each column if its rows are times."""

    relations: list[Relation] = field(default_factory=list)
    sensors: dict[int, list[Sensor]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def recoded(self) -> list[Recoded]:
        return [rule for rule in self.relations if isinstance(rule, Recoded)]

    def recode(self, cells: Measurements) -> Measurements:
        """Give the models their form of the cells, which begin with the observations in their order."""
        if not self.sensors or not self.recoded:
            return opened_angles(cells, self.relations)
        values = cells.values.copy()
        for rule in self.recoded:
            for sensor in self.sensors[rule.column]:
                values[sensor.positions] = rule.recode(sensor)
        return cells._replace(values=values).where(~np.isnan(values))


def opened_angles(cells: Measurements, relations: Sequence[Relation]) -> Measurements:
    """Recode the angles of rows that are independent of each other."""
    for rule in relations:
        if isinstance(rule, Angle):
            is_own = cells.columns == rule.column
            cells = cells._replace(values=np.where(is_own, rule.opened(cells.values), cells.values))
    return cells


def find_quantities(
    observations: Observations, schema: Schema, settings: Settings, *, is_series: bool
) -> Quantities:
    """Find the columns' kinds. `is_series` says whether the models will treat the rows as times.

    Raises:
        InputError: A column contradicts its declared kind.
    """
    found, (height, width) = Quantities(), observations.shape
    names = [column.name for column in schema.columns] or observations.labels("columns") or [""] * width
    kinds: dict[int, str | None] = {k: column.declared.kind for k, column in enumerate(schema.columns)}
    is_declared = bool({"angle", "cumulative", "intermittent"}.intersection(kinds.values()))
    discovers = settings.rules and schema.rows_are_timed and height >= _FEWEST_TIMES
    if not (discovers or is_declared):
        return found
    axis = arrange(observations, "rows", None) if is_series else None
    for sensor in sensors_of(observations, axis) if axis else ():
        found.sensors.setdefault(sensor.column, []).append(sensor)
    censored = set(observations.annotations.censored.columns.tolist())
    for position in found.sensors if axis else [k for k in kinds if kinds[k] and schema.columns[k].count]:
        if (schema.columns and schema.columns[position].kind != "continuous") or position in censored:
            continue
        sensors, name, kind = found.sensors.get(position, []), names[position], kinds.get(position)
        values = _values(sensors) if sensors else observations.values[observations.columns == position]
        # A column without gaps needs no rule, unless it shares its unit with others that may be recoded.
        matters = len(values) < height if schema.is_table else len(observations.values) < height * width
        if is_discovered := kind is None and discovers and matters:
            kind = _discovered(name, values, sensors, may_recode=settings.transform == "none")
        elif kind in ("angle", "cumulative") and settings.transform != "none":
            raise InputError(
                f"Column {quoted(name)} is declared {kind}, which has no meaning under "
                f"{option('transform', settings.transform)}. Leave one of them out."
            )
        label, rule = quoted(name) if name else f"Column {position}", None
        if kind == "angle":
            rule = _angle(position, label, values, sensors, axis)
        elif kind in ("cumulative", "intermittent") and axis:
            rule = (_cumulative if kind == "cumulative" else _intermittent)(position, label, sensors, axis)
        elif kind in ("cumulative", "intermittent"):
            found.warnings.append(
                f"{label} is declared {kind}, but was filled as an ordinary column, because the rows were "
                "not treated as a series. Label them by their times, and complete them all at once."
            )
        found.relations += [replace(rule, declared=not is_discovered)] if rule else []
    return found


def _values(sensors: list[Sensor]) -> Floats:
    return np.concatenate([sensor.values for sensor in sensors])


def _discovered(name: str, values: Floats, sensors: list[Sensor], *, may_recode: bool) -> str | None:
    if is_angle(name, values):
        return "angle" if may_recode else None
    if is_cumulative(name, [sensor.values for sensor in sensors]):
        return "cumulative" if may_recode else None
    return "intermittent" if is_often_zero(values) and len(np.unique(values)) > _FEWEST_AMOUNTS else None


def _decimals(values: Floats) -> int | None:
    return next((count for count in range(_MOST_DECIMALS + 1) if (values.round(count) == values).all()), None)


def _angle(
    position: int, label: str, values: Floats, sensors: list[Sensor], axis: Arrangement | None
) -> Relation:
    if np.abs(values).max() > TURN:
        raise InputError(
            f"{label} is declared an angle, but holds {values[np.abs(values).argmax()]:g}. Give degrees "
            "from 0 to 360 or from -180 to 180, and have any code for a gap read as missing."
        )
    cut = emptiest_direction(values)
    course = course_of(sensors, axis, cut) if axis else None
    overstated = " Its reported error is too high, since it counts some turns the long way." if course else ""
    return Angle(
        column=position,
        sentence=f"{label} is an angle in degrees, so its fills go the short way round.{overstated}",
        decimals=_decimals(values),
        start=-TURN / 2 if values.min() < 0 and values.max() <= TURN / 2 else 0.0,
        cut=cut,
        course=course,
    )


def _cumulative(position: int, label: str, sensors: list[Sensor], axis: Arrangement) -> Relation:
    steps = np.concatenate([np.diff(sensor.values)[np.diff(sensor.times) > 0] for sensor in sensors])
    resets = int(np.sum(steps < 0))
    if 2 * resets >= len(steps):
        raise InputError(
            f"{label} is declared cumulative, but falls in {resets:,} of its {len(steps):,} steps. A meter "
            "needs two readings, and falls only when it is reset. Change its kind in the dictionary."
        )
    with_resets = f" with {resets:,} reset{'s' * (resets > 1)}" if resets else ""
    return Cumulative(
        column=position,
        sentence=f"{label} is a cumulative meter{with_resets}, so its fills rise to meet the next reading. "
        "Its reported error is that of one step's increment.",
        decimals=_decimals(_values(sensors)),
        order=axis.order,
        units=np.zeros(len(axis.order), np.int64) if axis.units is None else axis.units,
        durations=np.maximum(np.diff(axis.positions, prepend=axis.positions[0]), 0),
    )


def _intermittent(position: int, label: str, sensors: list[Sensor], axis: Arrangement) -> Relation:
    if (least := _values(sensors).min()) < 0:
        raise InputError(
            f"{label} is declared intermittent, but holds {least:g}. Such an amount is zero or positive. "
            "Fix the value, or change the column's kind in the dictionary."
        )
    amounts, is_idle = amounts_beside_zero(sensors), idle_rows(sensors, axis)
    threshold = float(np.exp(np.log(amounts).mean())) / 2 if len(amounts) else 0.0
    idle = ", as is any at a time of the day or week when it was always 0" if is_idle.any() else ""
    sentence = f"{label} is an intermittent amount, so a fill below {threshold:.2g} is 0{idle}."
    return Intermittent(column=position, sentence=sentence, threshold=threshold, is_idle=is_idle)


def with_quantities(rules: RuleSet, found: Quantities, schema: Schema, settings: Settings) -> RuleSet:
    """Add the kinds of quantity to the other rules, with the ceilings and constants of a series."""
    if not (found.relations or found.sensors):
        return rules
    lower, upper, supports = rules.lower.copy(), rules.upper.copy(), dict(rules.supports)
    for position, sensors in found.sensors.items() if settings.rules else ():
        column = schema.columns[position] if schema.columns else None
        values, bounds = _values(sensors), (float(lower[position]), float(upper[position]))
        if column is None and (support := _piled(values, *bounds)):
            supports[position] = support
        own = supports.get(position, Support(*bounds))
        is_free = column and column.kind == "continuous" and column.declared == Column()
        if column and is_free and own.upper == np.inf and is_percentage(column.name, values):
            sentence = f"{own.sentence}, up to 100%" if own.sentence else "percentages, up to 100"
            supports[position] = replace(own, upper=100.0, sentence=sentence)
    for rule in found.relations:
        if isinstance(rule, Recoded):
            supports.pop(rule.column, None)
        elif rule.column not in supports:  # Imputations keep their sum only if a support holds them at 0.
            supports[rule.column] = Support(0.0, upper[rule.column], sentence="values that are at least 0")
        if isinstance(rule, Angle):
            lower[rule.column], upper[rule.column] = -np.inf, np.inf
    return replace(
        rules, lower=lower, upper=upper, supports=supports, relations=(*rules.relations, *found.relations)
    )


def _piled(values: Floats, lower: float, upper: float) -> Support | None:
    """Find the ceiling, floor or constant of a sensor in a matrix. A table's columns have theirs already."""
    if max(np.sum(values == values.min()), np.sum(values == values.max())) < _FEWEST_PILED:
        return None
    support = find_support(values, lower, upper, rounds=False, is_complete=True)
    return support if support and (support.is_floor_reached or support.upper < upper) else None
