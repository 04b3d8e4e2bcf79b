"""A pandas DataFrame as `Observations`, and results in the frame's own types."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from subspan.arrays import Floats
from subspan.data.annotations import Annotations, Carried, CarryReason, Censored, Levels
from subspan.data.dictionary import entries_for
from subspan.data.labels import label_text, quoted
from subspan.data.observations import Observations, from_dense, not_a_number
from subspan.data.text_columns import MOST_LEVELS, code_text, level_key, names_an_identifier, split_limit
from subspan.errors import InputError
from subspan.settings import Column

View = Literal["filled", "estimate", "bound"]


@dataclass(frozen=True, eq=False)
class FrameOrigin:
    """What it takes to give a frame back.

    Attributes:
        places: For each column of the matrix, its position in the frame.
        originals: By position in the frame, each column that is not plain floating point.
    """

    index: Any
    columns: Any
    places: tuple[int, ...]
    originals: Mapping[int, Any]


class _Read(NamedTuple):
    """One column: its values, and the rows, limits and directions of any censored cells."""

    values: Floats
    levels: Levels | None = None
    limits: tuple[tuple[int, float, bool], ...] = ()


def from_frame(
    frame: Any,
    dictionary: Mapping[str, Column] | None,
    origin: Callable[[FrameOrigin], object],
    like: Observations | None = None,
) -> Observations:
    """Numbers as they are, text with few levels coded by number, and other columns carried."""
    names = [label_text(name) for name in frame.columns]
    entries = entries_for(names, dictionary)
    originals: dict[int, Any] = {}
    found: dict[int, _Read] = {}
    carried: list[Carried] = []
    places: list[int] = []
    for place, dtype in enumerate(frame.dtypes):
        if not (isinstance(dtype, np.dtype) and dtype.kind == "f"):
            originals[place] = frame.iloc[:, place].reset_index(drop=True).copy()
        read = None if like is None else _read_like(frame.iloc[:, place], names[place], like)
        if read is None and dtype.kind not in "fiu":
            declared = entries[place][1] if place in entries else Column(kind=like and "continuous")
            read = _read(originals[place], names[place], declared, frame.index)
        if isinstance(read, Carried):
            carried.append(read)
            originals.setdefault(place, frame.iloc[:, place].reset_index(drop=True))
        else:
            places.append(place)
            found |= {} if read is None else {place: read}
    if carried and not places:
        raise InputError(
            f"No column holds numbers or levels: {quoted(carried[0].name)} holds {carried[0].reason}. Add "
            "the measurements, and make any labels the index with set_index."
        )
    if found or carried:
        values: Floats = np.empty((len(frame), len(places)))
        for column, place in enumerate(places):
            values[:, column] = found[place].values if place in found else _numbers(frame.iloc[:, place])
    else:
        values = _numbers(frame)
    is_repeated = frame.index.has_duplicates
    for level in range(frame.index.nlevels if is_repeated else 0):
        part = frame.index.get_level_values(level)
        carried.append(Carried(label_text(part.name or ""), CarryReason.REPEATED_INDEX, _cells(part)))
    coded = {column: found[place] for column, place in enumerate(places) if place in found}
    column_labels = _labels(frame.columns)
    return from_dense(
        values,
        row_labels=None if is_repeated else _labels(frame.index),
        column_labels=list(frame.columns[places]) if column_labels or len(places) < len(names) else None,
        origin=origin(FrameOrigin(frame.index.copy(), frame.columns.copy(), tuple(places), originals)),
        annotations=Annotations(
            {column: read.levels for column, read in coded.items() if read.levels},
            tuple(carried),
            Censored.of([(row, k, *rest) for k, read in coded.items() for row, *rest in read.limits]),
        ),
    )


def _labels(index: Any) -> list[Hashable] | None:
    is_default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return None if is_default and index.name is None else list(index)


def _numbers(data: Any) -> Floats:
    return np.asarray(data.astype(np.float64).to_numpy())


def _cells(column: Any) -> Any:
    cells = np.array(column.astype(object), object)
    cells[np.asarray(column.isna())] = None
    return cells


def _read(column: Any, name: str, declared: Column, index: Any) -> _Read | Carried:
    dtype = column.dtype
    if dtype.kind == "c":
        raise InputError(f"Column {quoted(name)} holds {dtype} values. Give real numbers, or drop it.")
    if declared.kind == "carried":
        return Carried(name, CarryReason.DECLARED, _cells(column))
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return Carried(name, CarryReason.DATES, _cells(column))
    if dtype.kind == "b":
        return _Read(_numbers(column), Levels((False, True)))
    has_levels = declared.levels is not None or declared.kind in ("binary", "ordinal", "category")
    if isinstance(dtype, pd.CategoricalDtype):
        if not has_levels and (len(dtype.categories) > MOST_LEVELS or names_an_identifier(name)):
            return Carried(name, CarryReason.IDENTIFIERS, _cells(column))
        codes = column.cat.codes.to_numpy()
        levels = Levels(tuple(dtype.categories), bool(dtype.ordered))
        return _Read(np.where(codes < 0, np.nan, codes), levels if levels.names else None)
    try:
        codes, distinct = pd.factorize(_cells(column))
    except TypeError:
        return Carried(name, CarryReason.OBJECTS)
    return _read_objects(codes, list(distinct), name, declared, index, has_levels=has_levels)


def _read_like(column: Any, name: str, like: Observations) -> _Read | Carried | None:
    """With the earlier rows' levels, and any new ones after them. None for a column of numbers."""
    names = like.labels("columns") or tuple(map(str, range(like.shape[1])))
    if name not in names:
        return Carried(name, CarryReason.CARRIED_EARLIER)
    if (levels := like.annotations.levels.get(names.index(name))) is None:
        return None
    codes, distinct = pd.factorize(_cells(column))
    spellings = {level_key(level): level for level in (*distinct, *levels.names) if level_key(level)}
    keys = list(dict.fromkeys([*map(level_key, levels.names), *spellings]))
    numbers = [keys.index(key) if key else np.nan for key in map(level_key, distinct)]
    return _Read(
        np.array([*numbers, np.nan])[codes], levels._replace(names=tuple(spellings[key] for key in keys))
    )


def _read_objects(
    codes: Any, distinct: list[Any], name: str, declared: Column, index: Any, *, has_levels: bool
) -> _Read | Carried:
    """Cell k is `distinct[codes[k]]`, or a gap where its code is −1."""
    distinct = [None if isinstance(item, str) and not item.strip() else item for item in distinct]
    cells = np.fromiter([*distinct, None], object)[codes]
    parsed = [_parse(item) for item in distinct]
    is_text = np.array([found is None for found in parsed], bool)
    counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
    is_number = ~is_text & np.array([item is not None for item in distinct], bool)
    # A few codes for "not done" can outnumber the measurements, but they have fewer spellings.
    is_numeric = counts[is_number].sum() >= counts[is_text].sum() or is_number.sum() > is_text.sum()
    if distinct and (has_levels or names_an_identifier(name) or not (is_numeric or declared.kind)):
        coded = code_text(name, cells, force=has_levels)
        return coded if isinstance(coded, Carried) else _Read(*coded)
    if is_text.any():
        row = int(np.argmax(codes == np.argmax(is_text)))
        where = f"row {quoted(label_text(index[row]))}, column {quoted(name)}"
        cure = "If the column holds levels, make it a categorical; if it holds the labels, use set_index."
        raise InputError(f"{not_a_number(str(cells[row]), where)} {cure}")
    numbers, sides = np.array([*(found or (0, 0) for found in parsed), (np.nan, 0)])[codes].T
    limits = tuple((int(row), float(numbers[row]), bool(sides[row] < 0)) for row in np.flatnonzero(sides))
    return _Read(np.where(sides == 0, numbers, np.nan), None, limits)


def _parse(item: Any) -> tuple[float, int] | None:
    """A number, with −1 if the value lies below it and 1 if above. None for anything else."""
    if item is None:
        return np.nan, 0
    if isinstance(item, bool | np.bool_):
        return None
    limit = split_limit(item) if isinstance(item, str) else None
    try:
        return (float(limit[0]), -1 if limit[1] else 1) if limit else (float(item), 0)
    except (TypeError, ValueError, OverflowError):
        return None


def to_frame(observations: Observations, origin: FrameOrigin | None, array: Floats, view: View) -> Any:
    """`array`, coded as the matrix is, with its levels spelled and the carried columns put back.

    In an `estimate`, a binary column stays a probability. In a `bound`, every column stays a number.
    """
    if origin is None:
        index, columns = (
            pd.RangeIndex(size) if labels is None else pd.Index(list(labels), tupleize_cols=False)
            for labels, size in zip(
                (observations.row_labels, observations.column_labels), array.shape, strict=True
            )
        )
        origin = FrameOrigin(index, columns, tuple(range(array.shape[1])), {})
    annotations = observations.annotations
    parts = {place: origin.originals[place] for place in origin.originals.keys() - set(origin.places)}
    special = {*annotations.levels, *annotations.censored.columns.tolist()}
    for column, place in enumerate(origin.places):
        if view != "bound" and (column in special or place in origin.originals):
            original = origin.originals.get(place)
            if (part := _column(observations, column, array[:, column], original, view)) is not None:
                parts[place] = part
    if parts:
        parts = {place: array[:, column] for column, place in enumerate(origin.places)} | parts
        frame = pd.DataFrame(dict(sorted(parts.items())))
    else:
        frame = pd.DataFrame(array, copy=False)
    frame.index, frame.columns = origin.index.copy(), origin.columns.copy()
    return frame


def _column(observations: Observations, column: int, values: Floats, original: Any, view: View) -> Any:
    """The column in its own type, or None where plain numbers will do."""
    levels, censored = observations.annotations.levels.get(column), observations.annotations.censored
    if levels is not None:
        if view == "estimate" and len(levels.names) == 2:
            return None
        cells = np.fromiter([*levels.names, None], object)[np.nan_to_num(values, nan=-1).astype(int)]
        if original is None:
            return pd.Series(cells, dtype=object)
        if view == "filled":
            # An observed cell keeps its own spelling of its level.
            seen = observations.rows[observations.columns == column]
            cells[seen] = _cells(original)[seen]
        return _typed(cells, original.dtype, levels)
    if view == "estimate":
        is_whole = original is not None and original.dtype.kind in "iu"
        return original if is_whole and np.array_equal(values, _numbers(original), equal_nan=True) else None
    if len(limited := censored.where((censored.columns == column) & np.isnan(values)[censored.rows]).rows):
        cells = values.astype(object)
        cells[limited] = censored.texts(column) if original is None else _cells(original)[limited]
        return pd.Series(cells, dtype=object)
    if original is not None and original.dtype.kind in "iu":
        # Going through floating point would round the largest integers.
        gaps = original.isna().to_numpy()
        if (values[gaps] % 1 == 0).all() and not isinstance(original.dtype, pd.SparseDtype):
            whole = original.copy()
            try:
                whole[gaps] = values[gaps].astype(np.int64)
            except (TypeError, ValueError, OverflowError):
                return None
            return whole
    return None


def _typed(cells: Any, dtype: Any, levels: Levels) -> Any:
    if isinstance(dtype, pd.CategoricalDtype):
        # A dictionary may declare levels that the column's own categories lack.
        dtype = (
            pd.CategoricalDtype(list(levels.names), dtype.ordered)
            if set(cells) - {None, *dtype.categories}
            else dtype
        )
    return pd.Series(cells, dtype=object).astype(dtype)
