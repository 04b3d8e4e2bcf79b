"""The flags that say what each cell of a result is."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

FlagCodes = NDArray[np.uint8]


class Flag(IntEnum):
    """What a cell is. Users see its `word`."""

    OBSERVED = 0
    FILLED = 1
    CENSORED = 2  # A cell such as "<0.5".
    OUTLIER = 3  # An observed value that the fit set aside.
    NOT_APPLICABLE = 4
    MISSING = 5  # A gap that cannot be filled, as in a column that was never measured.
    STUCK = 6  # A reading of a sensor that repeated one value, which the fit set aside.
    FORECAST = 7  # A cell of a row that `horizon` appended.

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", " ")


FLAG_WORDS = tuple(flag.word for flag in Flag)


def flag_words(codes: FlagCodes) -> NDArray[Any]:
    """Spell an array of flags. It holds objects, which share the few words and so take little memory."""
    return np.asarray(np.array(FLAG_WORDS, object)[codes])


def flag_codes(words: NDArray[Any]) -> FlagCodes:
    """Convert an array of words back to flags."""
    codes = np.full(words.shape, Flag.MISSING, np.uint8)
    for flag in Flag:
        codes[words == flag.word] = flag
    return codes
