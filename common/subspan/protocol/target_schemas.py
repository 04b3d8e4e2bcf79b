"""The bodies of the routes of stored targets. Importing this loads no numerics."""

import math
from contextlib import suppress

from pydantic import Field

from subspan.errors import InputError
from subspan.protocol.completion_schemas import Cell, ColumnLevels, Observation, Question
from subspan.protocol.schemas import Request, Response, Target
from subspan.wording import option

LONGEST_QUERY = 1000
"""Characters. A default nginx has 4 kB for all of an answer's headers, and a Location repeats the query."""


class RepeatWarning(UserWarning):
    """Values were added to cells that already held one, and both now count as measurements."""


def repeat_warning(repeats: int) -> str:
    values = "1 value was" if repeats == 1 else f"{repeats:,} values were"
    return (
        f"{values} added to cells that already held one. Each cell now counts as the mean of its repeated "
        f"measurements. If these were corrections, or were sent before, add them again with "
        f"{option('replace', True)}."
    )


class TargetChange(Target):
    """A stored target after a change, and what the change did."""

    added: int | None = Field(None, description="The values that it added: 0 if its key had come before.")
    repeats: int = Field(0, description="Those of them whose cells already held a value, which still counts.")
    removed: int = Field(0, description="The values that it replaced or removed.")
    warnings: list[str] = Field([])

    def outcome(self) -> str:
        """What the change did, in a sentence."""
        if self.added:
            return f"Stored {_values(self.added)}" + (
                f" in the place of {self.removed:,}." if self.removed else "."
            )
        return f"Removed {_values(self.removed)}." if self.removed else "Nothing changed."


def _values(count: int) -> str:
    return "1 value" if count == 1 else f"{count:,} values"


def typed_value(text: str) -> float | str:
    """A cell's value as a person typed it: a number, or else a level or a limit such as "<0.5"."""
    if not text.strip():
        raise InputError("No value was given. To make the cell a gap, remove it.")
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    return text.strip()


class StoredValues(Target):
    """What a stored target holds, oldest first. Rows and columns are labels where the study has them."""

    values: list[Observation] = Field(description="Those that were asked for.")
    matching: int = Field(description="How many values there are in the chosen row and column.")
    levels: list[ColumnLevels] = Field(description="Of the columns that hold levels.")


class BatchOptions(Request):
    """The fields that may come with a file to store, beside those that say how to read it."""

    replace: bool = Field(
        False, description="Put the file's values in the place of those that the cells hold."
    )


class Removal(Request):
    """The cells to empty."""

    cells: list[Cell] = Field(min_length=1)


class StoredQuestion(Question):
    """What to answer of a stored target."""

    revision: int | None = Field(
        None, ge=1, description="Accept a result from this revision on. Default: the newest."
    )


class Pending(Response):
    """The completion is being computed. Ask again at the Location, after Retry-After."""

    seconds: float = Field(description="How long it has been under way.")
    revision: int = Field(description="The revision of the target that is being completed.")
