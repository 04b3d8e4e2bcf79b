"""The bodies of the routes that complete a matrix. Importing this loads no numerics."""

import math
from contextlib import suppress
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import (
    ConfigDict,
    Field,
    StrictBool,
    StrictFloat,
    StrictInt,
    StrictStr,
    model_validator,
    with_config,
)
from typing_extensions import TypedDict

from subspan.errors import InputError
from subspan.estimation.report import Report
from subspan.protocol.schemas import Request, Response, Target
from subspan.settings import Column, Method
from subspan.wording import option

Key = Annotated[StrictInt, Field(ge=-(2**53), le=2**53)] | StrictStr
"""A label, or a position from 0. A number is a position unless the axis is labelled with whole numbers."""

Value = StrictFloat | StrictBool | StrictStr | None
"""A number, or null for a gap. A table's cell may be a level, or a limit such as "<0.5"."""

DEFAULT_LEVEL = 0.95
MOST_DRAWS = 1000

FILE_FIELDS = {
    "file": "The target.",
    "mask": "For an image or an array: white, or not zero, where a value is missing.",
    "dictionary": "For a table: a line for each column, with its kind, levels or bounds.",
}

Level = Annotated[float, Field(gt=0, lt=1)]
Size = Annotated[StrictInt, Field(ge=1, le=2**31 - 1)]
_Weight = Annotated[StrictFloat, Field(allow_inf_nan=False)]
_Weights = list[_Weight] | dict[str, _Weight]


# Dictionaries, as a million models would take seconds to build.
@with_config(ConfigDict(extra="forbid"))
class Cell(TypedDict):
    row: Key
    column: Key


@with_config(ConfigDict(extra="forbid"))
class Observation(Cell):
    value: Value


@with_config(ConfigDict(extra="forbid"))
class ContrastRequest(TypedDict):
    """The weights of u' Theta v: one for each row and column, or some of them by label."""

    u: _Weights
    v: _Weights


@with_config(ConfigDict(extra="forbid"))
class ColumnLevels(TypedDict):
    """The values that a column can hold; from lowest to highest, if it is `ordered`."""

    column: Key
    names: Annotated[list[StrictBool | StrictStr], Field(min_length=1)]
    ordered: StrictBool


class ObservationBatch(Request):
    """Observations to add to a stored target. A cell that repeats is a repeated measurement."""

    observations: list[Observation] = Field(min_length=1)
    shape: tuple[Size, Size] | None = Field(None, description="Default: as large as the study's axes.")
    levels: list[ColumnLevels] = Field([], description="Of text columns. Default: found from the values.")
    replace: StrictBool = Field(
        False, description="Put these values in the place of those that the cells hold."
    )


class CompletionOptions(Request):
    method: Method = "auto"
    level: Level | None = Field(None, description="Add intervals at this level, such as 0.95.")
    seed: int = Field(0, ge=0, lt=2**32, description="Changes the folds and the draws.")
    draws: int | None = Field(
        None, ge=1, le=MOST_DRAWS, description="Add this many completed copies, for multiple imputation."
    )


class UploadOptions(CompletionOptions):
    """The fields that may come with a file, beside those that say how to read it."""

    answer: Literal["filled", "intervals", "draws", "json"] | None = Field(
        None,
        description="The completed file (filled), its intervals, a zip of its draws, or JSON with the whole "
        "report. Default: draws if their number is given, and otherwise filled.",
    )

    @model_validator(mode="after")
    def _draws_are_answered(self) -> Self:
        if self.answer not in (None, "json") and (self.answer == "draws") != (self.draws is not None):
            raise ValueError('send the field "draws", their number, with the answer "draws" or "json" only')
        return self


class Question(CompletionOptions):
    """What to answer of a target."""

    cells: list[Cell] | None = Field(None, description="Answer these cells instead of the whole matrix.")
    contrasts: list[ContrastRequest] | None = Field(None, max_length=1000)
    estimate: StrictBool = Field(False, description="Add the model's value in every cell, observed or not.")
    intervals: list[Level] = Field([], max_length=10, description="Add intervals at these further levels.")
    dictionary: dict[str, Column] | None = Field(None, description="What is known of a table's columns.")

    @model_validator(mode="after")
    def _whole_or_cells(self) -> Self:
        if self.cells is not None and (self.draws or self.estimate or self.intervals):
            raise ValueError(
                '"draws", "estimate" and "intervals" are whole matrices: leave them or "cells" out'
            )
        return self


class CompletionRequest(Question):
    """A target, as either `matrix` or `observations`, and what to answer."""

    matrix: list[list[Value]] | None = Field(None, description="Rows, with null for a gap.")
    observations: list[Observation] | None = None
    shape: tuple[Size, Size] | None = Field(None, description="Default: as large as the study's axes.")
    row_labels: list[Key] | None = Field(None, description="The target's rows, in order.")
    column_labels: list[Key] | None = None
    row_fields: dict[str, list[StrictInt | StrictFloat | StrictStr]] = Field(
        {}, max_length=10, description='What tells the rows of a panel apart, such as "time" and "unit".'
    )
    grid: bool = Field(False, description="Whether the target is an image.")
    levels: list[ColumnLevels] = Field([], description="Of text columns. Default: found from the values.")

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.matrix is None) == (self.observations is None):
            raise ValueError('send the target as either "matrix" or "observations"')
        return self


class CellEstimate(Response):
    """A category's estimate is its likeliest level, and a binary column's the chance of its last level."""

    row: int | str
    column: int | str
    estimate: Value
    lower: Value = None
    upper: Value = None


class ContrastEstimate(Response):
    estimate: float
    standard_error: float
    lower: float
    upper: float


Rows = list[list[Value]]


class Intervals(Response):
    level: float
    lower: Rows
    upper: Rows


class CompletionResponse(Response):
    """A completed target. What was not asked for is absent, and a cell that stays empty is null."""

    # In Python `estimate` and `draws` are a result's own, so the lists behind them have other names.
    model_config = ConfigDict(populate_by_name=True)

    matrix: Rows | None = Field(None, description="Observed cells as sent, the rest estimated.")
    lower: Rows | None = Field(None, description="With `level`: the intervals' lower ends.")
    upper: Rows | None = None
    intervals: list[Intervals] = Field([], description="At the further levels that were asked for.")
    estimated: Rows | None = Field(None, alias="estimate", description="The model's value in every cell.")
    drawn: list[Rows] | None = Field(None, alias="draws", description="Completed copies of the matrix.")
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None
    levels: list[ColumnLevels] = Field([], description="Of the columns that hold levels, by position.")
    observed: list[tuple[int, int]] | None = Field(
        None, description="With a stored target's matrix: the [row, column] positions that were observed."
    )
    cells: list[CellEstimate] | None = None
    contrasts: list[ContrastEstimate] | None = None
    report: Report


class Answer(NamedTuple):
    """A response that a worker has made ready to send."""

    content: bytes
    media_type: str
    headers: dict[str, str]
    report: Report
    filename: str | None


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
