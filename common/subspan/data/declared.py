"""A file is often read before its study is known. Here it is read again, as the study declares it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from subspan.data.labels import match_labels, quoted
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.settings import Column, Settings


class Rereadable(ABC):
    """The origin of an input whose reading may change once its study is known."""

    @abstractmethod
    def reread(self, observations: Observations, settings: Settings, *, guess: bool) -> Observations:
        """Reads the input again, as `as_declared` describes. It returns `observations` if nothing changes."""


def as_declared(observations: Observations, settings: Settings, *, guess: bool = True) -> Observations:
    """A file's table as the dictionary declares it. Any other input comes back as it is.

    With `guess` False, no row has a say in how another is read, as differential privacy requires.

    Raises:
        InputError: The table contradicts the dictionary, or cannot be read without guessing.
    """
    if isinstance(observations.origin, Rereadable):
        return observations.origin.reread(observations, settings, guess=guess)
    origin: Any = observations.origin
    source = getattr(getattr(origin, "layout", None), "source", None)
    if source is None or (again := source.reread(observations, settings, guess=guess)) is None:
        return observations
    matrix: Observations = again[0]
    return replace(matrix, origin=replace(origin, layout=again[1], gathered=again[1].gathered))


def has_doubtful_header(observations: Observations) -> bool:
    """Whether the column labels come from a line that was guessed to be a header, and could be a record."""
    return observations.annotations.doubtful_header


def entries_for(
    names: Sequence[str], dictionary: Mapping[str, Column] | None
) -> dict[int, tuple[str, Column]]:
    """The dictionary's own name and entry for each position whose name it has, in any of its spellings."""
    entries: dict[int, tuple[str, Column]] = {}
    for name, column in (dictionary or {}).items():
        found = {int(match_labels([spelling], names)[0]) for spelling in (name, *column.aliases)} - {-1}
        if len(found) > 1:
            first, second = (quoted(names[position]) for position in sorted(found)[:2])
            raise InputError(
                f"The columns {first} and {second} are both {quoted(name)} in the dictionary. Keep one."
            )
        for position in found:
            if position in entries:
                raise InputError(
                    f"The dictionary gives the column {quoted(names[position])} to both "
                    f"{quoted(entries[position][0])} and {quoted(name)}. Correct its aliases."
                )
            entries[position] = name, column
    return entries
