"""Which stored batches a new one must be compared with, so that adding a reading need not parse them all."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from subspan.arrays import Integers
from subspan.data.labels import label_keys
from subspan.protocol.json_targets import keys_of
from subspan.protocol.json_values import is_text
from subspan.serving.batches import StoredBatch

_MOST_ROWS = 2**23  # in all the outlines that are kept: 64 MB
_ROWS_PER_OUTLINE = 40  # what an outline costs in memory before its first row


class _Outline(NamedTuple):
    """What is remembered of a batch.

    Attributes:
        rows: The hashes of its rows, each as it is spelled and as it is matched.
        is_plain: Whether it holds numbers alone, under labels that its owner may see.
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
    """Outlines by a digest of the batch, so that none can be out of date. Any thread may ask."""

    def __init__(self) -> None:
        self._outlines: dict[bytes, _Outline] = {}
        self._rows = 0

    def concerned(self, contents: Sequence[bytes], new: StoredBatch) -> Sequence[bytes]:
        """The batches that may share a row with `new`; or all, where text or a correction needs them."""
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
