"""Match the rows or columns of one matrix to those of another, and join several sites' axes into one."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from subspan.arrays import Integers
from subspan.data.labels import match_labels, quoted
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.settings import SIDE_NAMES, Settings, SideName
from subspan.wording import option

LEAST_OVERLAP = 0.2
"""Two labelled axes are unrelated if they have less than this share of the shorter one in common."""

OTHER_SIDE: dict[SideName, SideName] = {"rows": "columns", "columns": "rows"}
_DAY_OR_MONTH = re.compile(r"(?<![\d./-])\d{1,2}[./-] ?\d{1,2}[./-] ?\d")


@dataclass(frozen=True)
class Axis:
    """The rows or the columns of a matrix. A grid without labels may be stretched to any size."""

    size: int
    labels: tuple[str, ...] | None = None
    grid: bool = False

    def __str__(self) -> str:
        if self.labels is None:
            return f"{self.size}, without labels"
        return f"{self.size}, labelled {examples(self.labels)}"

    def places_of(self, labels: tuple[str, ...]) -> Integers:
        """Find each of `labels` on this axis, or give -1. Identical spellings skip the slow parsing."""
        try:
            return np.fromiter(map(self._by_spelling.__getitem__, labels), np.int64, len(labels))
        except KeyError:
            return match_labels(labels, self.labels or ())

    @cached_property
    def _by_spelling(self) -> dict[str, int]:
        """Each label's position, except for dates such as 01/02/2020, which may mean another day."""
        places = enumerate(self.labels or ())
        return {label: place for place, label in places if not _DAY_OR_MONTH.search(label)}


Axes = Mapping[SideName, Axis]


def examples(labels: Iterable[str], most: int = 3) -> str:
    """Quote the first few labels for a message."""
    shown = [quoted(label) for label, _ in zip(labels, range(most + 1), strict=False)]
    return ", ".join([*shown[:most], "..."] if len(shown) > most else shown)


def axes_of(observations: Observations, settings: Settings) -> dict[SideName, Axis]:
    return {
        side: Axis(size, observations.labels(side), observations.grid or settings.is_grid(side))
        for side, size in zip(SIDE_NAMES, observations.shape, strict=True)
    }


def declared_axes(settings: Settings) -> dict[SideName, Axis]:
    sizes = {side: settings.count(side) or len(settings.labels(side) or ()) for side in SIDE_NAMES}
    return {
        side: Axis(size, settings.labels(side), settings.is_grid(side))
        for side, size in sizes.items()
        if size
    }


def positions(own: Axis, common: Axis) -> Integers | None:
    """Find each position of `own` in `common`, or give -1. Return None if their sizes cannot be matched."""
    if own.labels is not None and own.labels == common.labels:
        return np.arange(own.size)
    if own.labels is not None and common.labels is not None:
        return common.places_of(own.labels)
    # An axis without labels is numbered, and the other axis may be labelled with those numbers.
    if own.labels is not None and (numbers := _as_numbers(own.labels, common.size)) is not None:
        return numbers
    if own.size != common.size:
        return None
    if common.labels is not None and (numbers := _as_numbers(common.labels, own.size)) is not None:
        return np.argsort(numbers)
    return np.arange(own.size)


def _as_numbers(labels: tuple[str, ...], size: int) -> Integers | None:
    """Read labels as positions, if they are exactly 1 to `size`, or span 0 to `size` - 1."""
    if (
        len(labels) == size
        and (from_one := match_labels(labels, [str(k + 1) for k in range(size)])).min() >= 0
    ):
        return from_one
    numbers = match_labels(labels, [str(k) for k in range(size)])
    # Without both ends it is unknown whether they count from 0, or are positions at all.
    return numbers if numbers.min() == 0 and numbers.max() == size - 1 else None


def fits(own: Axis, common: Axis) -> bool:
    """Tell whether two axes have enough in common to be the same axis."""
    places = positions(own, common)
    if places is None:
        return own.grid or common.grid
    return bool(np.count_nonzero(places >= 0) >= LEAST_OVERLAP * min(own.size, common.size))


def unfit_sides(own: Axes, common: Axes) -> list[SideName]:
    return [
        side for side in SIDE_NAMES if side in own and side in common and not fits(own[side], common[side])
    ]


def looks_transposed(own: Axes, common: Axes) -> bool:
    """Tell whether `own` would fit with its rows and columns swapped."""
    crossed = [(own[OTHER_SIDE[side]], axis) for side, axis in common.items() if OTHER_SIDE[side] in own]
    return bool(crossed) and all(fits(*pair) for pair in crossed)


def misfits(own: Axes, common: Axes, name: str, others: str) -> dict[SideName, str]:
    """Describe each side of `own` that does not fit `common`. Raise `InputError` if it is transposed.

    The descriptions quote the labels of both, so show them only to a reader who may see both.
    """
    problems = {
        side: f"The {side} of {name} ({own[side]}) do not match those of {others} ({common[side]})."
        for side in unfit_sides(own, common)
    }
    if problems and looks_transposed(own, common):
        raise InputError(f"{' '.join(problems.values())} It looks transposed: swap its rows and columns.")
    return problems


def require_fit(own: Axes, common: Axes, name: str, others: str) -> None:
    for side, problem in misfits(own, common, name, others).items():
        raise InputError(f"{problem} {mismatch_fix(side)}")


def mismatch_fix(side: SideName) -> str:
    """Advise on axes that differ. Sharing the rows alone is never advised, since they may be patients."""
    fix = "Give them the same labels, or the same size if they have none."
    if side == "columns":
        return f"{fix} Check that it is the right file."
    return f"{fix} If each site has rows of its own, share the columns alone ({option('sides', 'columns')})."


def gathered(members: Mapping[str, Axes]) -> tuple[dict[SideName, Axis], list[str]]:
    """Join the first member's axes with those of all that fit them. Also return the members that do not.

    A member that does not fit is tried again once others have joined, since February links January to March.
    """
    common: dict[SideName, Axis] = {}
    waiting = list(members)
    while True:
        refused = []
        for name in waiting:
            if can_join(members[name], common):
                common |= {
                    side: _joined(common.get(side, axis), axis) for side, axis in members[name].items()
                }
            else:
                refused.append(name)
        if len(refused) in (0, len(waiting)):
            return common, refused
        waiting = refused


def can_join(own: Axes, common: Axes) -> bool:
    try:
        return not unfit_sides(own, common)
    except InputError:  # The labels are dates that could be read in two ways.
        return False


def common_axes(members: Mapping[str, Axes], settings: Settings) -> dict[SideName, Axis]:
    """Return the declared axes, or else the members' labels in order of appearance. All members must fit."""
    declared = declared_axes(settings)
    for name, axes in members.items():
        require_fit(axes, declared, name, "the study")
    common, refused = gathered(members)
    for name in refused:
        require_fit(members[name], common, name, "the others")
    common = settled(common, members, settings)
    for name, axes in members.items():
        require_fit(axes, common, name, "the others")
    return common


def settled(joined: Axes, members: Mapping[str, Axes], settings: Settings) -> dict[SideName, Axis]:
    """Return the `joined` axes of `members`, unless the study declares others. Grids take the median size."""
    declared, common = declared_axes(settings), {}
    for side, axis in joined.items():
        own = [axes[side] for axes in members.values() if side in axes]
        grid = settings.is_grid(side) or all(member.grid for member in own)
        if side in declared and (declared[side].labels is not None or axis.labels is None):
            common[side] = Axis(declared[side].size, declared[side].labels, grid)
        elif axis.labels is None:
            common[side] = Axis(sorted(member.size for member in own)[len(own) // 2], None, grid)
        else:
            common[side] = Axis(axis.size, axis.labels, grid)
    return common


def _joined(common: Axis, axis: Axis) -> Axis:
    if axis.labels is None or axis.labels == common.labels:
        return common
    known = common.labels or ()
    places = common.places_of(axis.labels)
    new = tuple(axis.labels[position] for position in np.flatnonzero(places < 0))
    return Axis(len(known) + len(new), known + new, common.grid) if new else common
