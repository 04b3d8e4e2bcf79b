"""An index of the rows in each stored batch, so that adding a value need not parse every earlier batch."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from subspan.arrays import Integers
from subspan.data.labels import label_keys
from subspan.protocol.json_targets import keys_of
from subspan.protocol.json_values import is_text
from subspan.serving.batches import StoredBatch

_MOST_ROWS = 2**23  # The total over all cached outlines, which takes 64 MB.
_ROWS_PER_OUTLINE = 40  # The fixed memory overhead of an outline, measured in rows.


class _Outline(NamedTuple):
    """What the index stores about one batch.

    Attributes:
        rows: The hashes of its row labels, both as written and as normalised for matching.
        is_plain: Whether it holds only numbers, under labels that its owner may see.
    """

    rows: Integers
    is_plain: bool

    @classmethod
    def of(cls, batch: StoredBatch) -> "_Outline":
        spellings = list(dict.fromkeys(map(str, keys_of(batch.observations, "rows"))))
        hashes = np.unique(np.fromiter(map(hash, [*spellings, *label_keys(spellings)]), np.int64))
        has_text = bool(batch.levels) or any(is_text(cell["value"]) for cell in batch.observations)
        return cls(hashes, not has_text and not batch.unserved)


class BatchIndex:
    """A thread-safe cache of outlines. They are keyed by the batch's digest, so none can go stale."""

    def __init__(self) -> None:
        self._outlines: dict[bytes, _Outline] = {}
        self._rows = 0

    def concerned(self, contents: Sequence[bytes], new: StoredBatch) -> Sequence[bytes]:
        """Return the batches that may share a row with `new`, or all if text or a correction needs them."""
        own, outlines = _Outline.of(new), list(map(self._outline, contents))
        if new.replace or not all(outline.is_plain for outline in (own, *outlines)) or not outlines:
            return contents
        ends = np.cumsum([len(outline.rows) for outline in outlines])
        shared = np.flatnonzero(np.isin(np.concatenate([outline.rows for outline in outlines]), own.rows))
        return [contents[index] for index in np.unique(ends.searchsorted(shared, side="right"))]

    def _outline(self, content: bytes) -> _Outline:
        key = hashlib.sha256(content).digest()
        if (outline := self._outlines.get(key)) is None:
            if self._rows > _MOST_ROWS:
                self._outlines, self._rows = {}, 0
            outline = self._outlines[key] = _Outline.of(StoredBatch.model_validate_json(content))
            self._rows += len(outline.rows) + _ROWS_PER_OUTLINE
        return outline
