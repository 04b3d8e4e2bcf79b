"""One matrix that is kept in several files, such as one for each month."""

import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np

from subspan.arrays import Floats, Integers
from subspan.data.annotations import Annotations, Carried, Censored, Levels
from subspan.data.column_types import ColumnCells, code_levels, level_key
from subspan.data.declared import Rereadable, as_declared
from subspan.data.labels import label_keys, label_text, quoted
from subspan.data.observations import Observations
from subspan.data.times.dates import parse_moment
from subspan.errors import InputError
from subspan.settings import SIDE_NAMES, Settings, SideName

# Exports often repeat the day at their edge. Separate matrices share most of their labels on both sides.
_MOST_REPEATED = 0.25
_LEAST_SHARED = 0.5


def join_parts(matrices: Sequence[Observations]) -> Observations | list[Observations]:
    """One matrix, if the matrices are plainly its parts; otherwise the same matrices.

    Parts have labels on both sides. On one side each brings new labels (its month's days), and on the other
    they have the same ones (hours, or sensors). Images, and matrices that repeat each other's labels, are
    separate.
    """
    if len(matrices) < 2 or any(part.grid or None in map(part.axis, SIDE_NAMES) for part in matrices):
        return list(matrices)
    (repeated, _), (_, shared) = sorted(_overlap(matrices, side) for side in SIDE_NAMES)
    return join(matrices) if repeated <= _MOST_REPEATED and shared >= _LEAST_SHARED else list(matrices)


def join(parts: Sequence[Observations]) -> Observations:
    """The matrix with every part's cells, matched by label. Rows without labels are put one below another.

    A cell that several parts hold counts once, with the last part's value, and a note says so.
    """
    if len(parts) == 1:
        return parts[0]
    origin = _Joined(parts)
    parts = _coded_alike(parts)
    (row_labels, row_maps), (column_labels, column_maps) = (_axis(parts, side) for side in SIDE_NAMES)
    height, width = (1 + max(int(own.max()) for own in maps) for maps in (row_maps, column_maps))
    levels, values = _recoded(parts, column_maps)
    placed = list(zip(parts, row_maps, column_maps, strict=True))
    cells = [down[part.rows] * width + across[part.columns] for part, down, across in placed]
    keep, notes = _latest(cells, values)
    limits = [
        (down[own.rows], across[own.columns], own.limits, own.below)
        for part, down, across in placed
        for own in [part.annotations.censored]
    ]
    annotations = Annotations(
        levels,
        _carried(parts, row_maps, height),
        Censored(*map(np.concatenate, zip(*limits, strict=True))),
        (*dict.fromkeys(note for part in parts for note in part.annotations.notes), *notes),
        doubtful_header=any(part.annotations.doubtful_header for part in parts),
        gathered=any(part.gathered for part in parts),
    )
    return Observations(
        *np.divmod(np.concatenate(cells)[keep], width),
        np.concatenate(values)[keep],
        shape=(height, width),
        row_labels=row_labels,
        column_labels=column_labels,
        origin=origin,
        annotations=annotations,
    )


@dataclass(frozen=True, eq=False, repr=False)
class _Joined(Rereadable):
    """The origin of a joined matrix. It has no file's layout, so its result is written as a plain table."""

    parts: Sequence[Observations]

    def reread(self, observations: Observations, settings: Settings, *, guess: bool) -> Observations:
        again = [as_declared(part, settings, guess=guess) for part in self.parts]
        return observations if all(map(operator.is_, again, self.parts)) else join(again)


def _coded_alike(parts: Sequence[Observations]) -> list[Observations]:
    """A column of levels may have just one in some month, and was then set aside in that month's file."""
    coded = {
        label_text(part.column_labels[at])
        for part in parts
        if part.column_labels
        for at in part.annotations.levels
    }
    return [
        reduce(_with_column, (own for own in part.annotations.carried if own.name in coded), part)
        for part in parts
    ]


def _with_column(part: Observations, column: Carried) -> Observations:
    if column.cells is None or part.column_labels is None:
        return part
    coded, (height, width) = code_levels(ColumnCells.of(column.cells.tolist())), part.shape
    own = part.annotations
    carried = tuple(other for other in own.carried if other is not column)
    return replace(
        part,
        rows=np.append(part.rows, np.arange(height)),
        columns=np.append(part.columns, np.full(height, width)),
        values=np.append(part.values, coded.values),
        shape=(height, width + 1),
        column_labels=(*part.column_labels, column.name),
        annotations=replace(own, levels={**own.levels, width: coded.levels}, carried=carried),
    )


def _keys(parts: Sequence[Observations], side: SideName) -> list[Sequence[str]]:
    """The labels are read together, so that 31/01 in one month's file settles 01/02 in another."""
    keys = label_keys([label for part in parts for label in part.labels(side) or ()])
    ends = np.cumsum([0, *(len(part.labels(side) or ()) for part in parts)])
    return [keys[start:stop] for start, stop in pairwise(ends)]


def _overlap(parts: Sequence[Observations], side: SideName) -> tuple[float, float]:
    """The share of all labels that repeat an earlier part's, and the least share in any one later part."""
    first, *later = _keys(parts, side)
    seen, repeats = set(first), []
    for keys in later:
        repeats.append(len(seen.intersection(keys)))
        seen.update(keys)
    shares = (count / min(len(keys), len(first)) for count, keys in zip(repeats, later, strict=True))
    return sum(repeats) / sum(map(len, later)), min(shares)


def _axis(parts: Sequence[Observations], side: SideName) -> tuple[list[Hashable] | None, list[Integers]]:
    """The joined labels, and where each part's lines are among them."""
    sizes = [part.shape[side == "columns"] for part in parts]
    if all(part.axis(side) is None for part in parts):
        if side == "rows":
            return None, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        if len(set(sizes)) > 1:
            raise InputError("The files have no header, and differ in their number of columns. Name them.")
        return None, [np.arange(size) for size in sizes]
    if any(part.axis(side) is None for part in parts):
        raise InputError(f"Only some of the files have labels on their {side}. Lay them all out alike.")
    keys = _keys(parts, side)
    labels: dict[str, Hashable] = {}
    for part, own in zip(parts, keys, strict=True):
        labels |= {
            key: label for key, label in zip(own, part.axis(side) or (), strict=True) if key not in labels
        }
    # Files named april, february, january do not come in the order of their dates.
    order = sorted(labels) if all(parse_moment(key, None) for key in labels) else list(labels)
    places = {key: place for place, key in enumerate(order)}
    return [labels[key] for key in order], [np.array([places[key] for key in own]) for own in keys]


def _recoded(parts: Sequence[Observations], maps: list[Integers]) -> tuple[dict[int, Levels], list[Floats]]:
    """Each coded column's levels in all the parts together, and each part's values in those codes."""
    names: dict[int, dict[str, Hashable]] = {}
    ordered: dict[int, bool] = {}
    # The fullest list of levels sets their order.
    coded = [
        (int(own[at]), levels)
        for part, own in zip(parts, maps, strict=True)
        for at, levels in part.annotations.levels.items()
    ]
    for column, levels in sorted(coded, key=lambda item: -len(item[1].names)):
        ordered.setdefault(column, levels.ordered)
        for name in levels.names:
            names.setdefault(column, {}).setdefault(level_key(name), name)
    values = [part.values.copy() for part in parts]
    for part, own, numbers in zip(parts, maps, values, strict=True):
        for at in np.flatnonzero(np.isin(own, list(names))).tolist():
            cells, keys = part.columns == at, list(names[own[at]])
            if at in part.annotations.levels:
                codes = np.array([keys.index(level_key(name)) for name in part.annotations.levels[at].names])
                numbers[cells] = codes[numbers[cells].astype(int)]
            elif cells.any():
                name = quoted(str((part.labels("columns") or range(1, len(own) + 1))[at]))
                raise InputError(f"Column {name} has text in one file and numbers in another. Correct it.")
    return {column: Levels(tuple(own.values()), ordered[column]) for column, own in names.items()}, values


def _latest(cells: Sequence[Integers], values: list[Floats]) -> tuple[Integers, list[str]]:
    """Which measurements no later part replaces. Repeats within one part all stay."""
    flat, numbers = np.concatenate(cells), np.concatenate(values)
    owners = np.repeat(np.arange(len(cells)), list(map(len, cells)))
    _, from_end, same = np.unique(flat[::-1], return_index=True, return_inverse=True)
    last = (len(flat) - 1 - from_end)[same[::-1]]
    replaced = owners != owners[last]
    changed = len(np.unique(flat[replaced & (numbers != numbers[last])]))
    note = f"{changed:,} cells have different values in two files. The file whose name comes last counts."
    return np.flatnonzero(~replaced), [note] * bool(changed)


def _carried(parts: Sequence[Observations], maps: list[Integers], height: int) -> tuple[Carried, ...]:
    joined: dict[str, Carried] = {}
    for part, rows in zip(parts, maps, strict=True):
        for own in part.annotations.carried:
            cells = None if own.cells is None else np.full(height, None)
            whole = joined.setdefault(own.name, own._replace(cells=cells))
            if whole.cells is not None and own.cells is not None:
                whole.cells[rows] = own.cells
    return tuple(joined.values())
