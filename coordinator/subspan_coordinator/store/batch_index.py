"""An outline of each stored target, kept in memory so that adding a row need not read the earlier batches.

An outline is extended by the batches that have been added since it was made, by this coordinator or another.
After any other change to the target it is made afresh, which the target's revision and size reveal.
"""

import re
import threading
from dataclasses import dataclass, field, replace

import numpy as np
from sqlalchemy.orm import Session

from subspan.arrays import Integers
from subspan.data.axes import Axes
from subspan.data.column_types import level_key
from subspan.data.labels import label_keys
from subspan.protocol.json_targets import is_number, keys_of
from subspan.protocol.json_values import is_text
from subspan.serving.batches import StoredBatch, values_of
from subspan.settings import SIDE_NAMES, SideName
from subspan_coordinator.store import targets
from subspan_coordinator.store.tables import TargetRow

_MOST_ENTRIES = 2**22  # The limit over all outlines. An entry takes 16 bytes, so this is 64 MB.
_ENTRIES_PER_TEXT, _ENTRIES_PER_OUTLINE = 10, 100  # The memory of a name, and of an empty outline.
_CENSORED = re.compile(r"[<>] ?[0-9]+(?:\.[0-9]+)?")  # A value such as "<0.5" counts as a number.


@dataclass(frozen=True)
class Outline:
    """What must be known of a target's batches, up to `revision`, to check another.

    Attributes:
        size: The bytes of those batches.
        rows: The sorted hashes of each batch's row labels. `revisions` gives the batch of each.
        numeric: The columns that hold a number.
        texts: The pairs of a column and a text or a declared level that it holds.
        levels: The pairs of a column and a level that a batch declares for it.
        positional: The sides on which a batch has positions instead of labels.
        has_unserved: Whether a batch has labels that its owner may not see.
        height: The number of rows, if they are given by position.
    """

    revision: int = 0
    size: int = 0
    rows: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    revisions: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    numeric: frozenset[str] = frozenset()
    texts: frozenset[tuple[str, str]] = frozenset()
    levels: frozenset[tuple[str, str]] = frozenset()
    positional: frozenset[SideName] = frozenset()
    has_unserved: bool = False
    height: int = 0

    @classmethod
    def of(cls, batch: StoredBatch, revision: int = 0, size: int = 0) -> "Outline":
        # A label is hashed both as it is written and as it is normalised for matching.
        spellings = list(dict.fromkeys(map(str, keys_of(batch.observations, "rows"))))
        rows = np.unique(np.fromiter(map(hash, [*spellings, *label_keys(spellings)]), np.int64))
        declared, numeric, texts = {each["column"] for each in batch.levels}, set(), set()
        for cell in values_of([batch]):
            column, value = cell["column"], cell["value"]
            if column in declared or (is_text(value) and not _CENSORED.fullmatch(str(value))):
                texts.add((str(column), str(value)))
            else:
                numeric.add(str(column))
        ends = [key + 1 for key in set(keys_of(batch.observations, "rows")) if isinstance(key, int)]
        return cls(
            revision,
            size,
            rows,
            np.full(len(rows), revision),
            frozenset(numeric),
            frozenset(texts),
            frozenset(
                (str(each["column"]), level_key(name)) for each in batch.levels for name in each["names"]
            ),
            frozenset(side for side in SIDE_NAMES if int in map(type, keys_of(batch.observations, side))),
            bool(batch.unserved),
            max([*ends, batch.shape[0] if batch.shape else 0]) if ends else 0,
        )

    def followed_by(self, later: list["Outline"]) -> "Outline":
        rows = np.concatenate([each.rows for each in later])
        order = np.argsort(rows)
        places, parts = self.rows.searchsorted(rows[order]), [self, *later]
        return Outline(
            later[-1].revision,
            sum(each.size for each in parts),
            np.insert(self.rows, places, rows[order]),
            np.insert(self.revisions, places, np.concatenate([each.revisions for each in later])[order]),
            frozenset().union(*(each.numeric for each in parts)),
            frozenset().union(*(each.texts for each in parts)),
            frozenset().union(*(each.levels for each in parts)),
            frozenset().union(*(each.positional for each in parts)),
            any(each.has_unserved for each in parts),
            max(each.height for each in parts),
        )

    @property
    def coded(self) -> set[str]:
        """The columns that hold text or have declared levels."""
        return {column for column, _ in self.texts | self.levels}

    @property
    def entries(self) -> int:
        names = len(self.numeric) + len(self.texts) + len(self.levels)
        return len(self.rows) + _ENTRIES_PER_TEXT * names + _ENTRIES_PER_OUTLINE

    def has_positions(self, axes: Axes) -> bool:
        """Tell whether a batch still uses positions on a side that now has labels."""
        return any(axes[side].labels for side in self.positional & axes.keys())

    def concerned(self, batch: StoredBatch) -> set[int] | None:
        """Return the revisions of the batches that may share a row with a new one.

        Return None if every batch is needed to interpret its labels, or to tell a new level from a mistake.
        """
        new = Outline.of(batch)
        digits = (
            all(is_number(str(key)) for key in keys_of(batch.observations, side))
            for side in self.positional - new.positional
        )
        if self.has_unserved or new.has_unserved or any(digits) or not self._has_the_like_of(new):
            return None
        starts, stops = self.rows.searchsorted(new.rows), self.rows.searchsorted(new.rows, side="right")
        shared = zip(starts[starts < stops], stops[starts < stops], strict=True)
        return {revision for start, stop in shared for revision in self.revisions[start:stop].tolist()}

    def _has_the_like_of(self, new: "Outline") -> bool:
        """Tell whether the new values are numbers in columns of numbers, and known levels in the others."""
        if not (coded := self.coded):
            return not new.coded
        is_known = new.texts <= self.texts and new.levels <= self.levels and new.numeric <= self.numeric
        return is_known and not coded & self.numeric & (new.numeric | new.coded)


class BatchIndex:
    """A thread-safe cache of outlines, from which the least recently used are dropped."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._outlines: dict[str, Outline] = {}
        self._entries = 0

    def outline(self, session: Session, target: TargetRow | None) -> Outline:
        if target is None:
            return Outline()
        known = self._outlines.get(target.id, Outline())
        if known.revision > target.revision:
            return known  # Another thread has seen a later state.
        later = targets.batches_after(session, target, known.revision)
        is_whole = known.revision + len(later) == target.revision
        if not is_whole or known.size + sum(map(len, later.values())) != target.size:
            known, later = Outline(), targets.batches_after(session, target, 0)
        parts = [
            Outline.of(StoredBatch.model_validate_json(text), at, len(text)) for at, text in later.items()
        ]
        known = replace(known.followed_by(parts) if parts else known, revision=target.revision)
        with self._lock:
            self._drop(target.id)
            while self._outlines and self._entries + known.entries > _MOST_ENTRIES:
                self._drop(next(iter(self._outlines)))
            self._outlines[target.id] = known
            self._entries += known.entries
        return known

    def forget(self, target: TargetRow) -> None:
        with self._lock:
            self._drop(target.id)

    def _drop(self, target_id: str) -> None:
        if outline := self._outlines.pop(target_id, None):
            self._entries -= outline.entries
