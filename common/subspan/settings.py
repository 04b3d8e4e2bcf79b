"""The settings that every member of a study applies alike."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, ValidationError, model_validator

from subspan.errors import InputError

SideName = Literal["rows", "columns"]
Sides = Literal["both", "rows", "columns"]
Method = Literal["auto", "nora", "oracle"]
SIDE_NAMES: tuple[SideName, SideName] = ("rows", "columns")

_Labels = Annotated[tuple[str, ...], Field(min_length=1)]
_Size = Annotated[int, Field(ge=1, le=2**31 - 1)]


def explain(error: ValidationError) -> str:
    """Say what is wrong with each field, without repeating the input."""
    return "; ".join(
        f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" if fault["loc"] else fault["msg"]
        for fault in error.errors()[:5]
    )


class Options(BaseModel):
    """A frozen set of named options, whose constructor raises `InputError` on a wrong one."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    def __init__(self, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise InputError(f"Correct the {type(self).__name__}: {explain(error)}.") from None

    # Without this mark pydantic routes nested validation through the constructor and loses field locations.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]


class Settings(Options):
    """How values and axes are treated, by the sites and the target alike.

    >>> Settings(transform="log1p", lower=0).transform
    'log1p'
    """

    transform: Literal["none", "log", "log1p"] = Field("none", description="The scale that models work on.")
    standardize: bool = Field(False, description="Centre and scale each column, for columns in mixed units.")
    lower: FiniteFloat | None = Field(None, description="No estimate or interval goes below this.")
    upper: FiniteFloat | None = Field(None, description="No estimate or interval goes above this.")
    grid: Literal["none", "both", "rows", "columns"] = Field(
        "none", description="Axes that are ordered grids, as in images: their sizes may differ between sites."
    )
    row_labels: _Labels | None = Field(None, description="The study's rows, in order. Default: the sites'.")
    column_labels: _Labels | None = Field(None, description="Likewise its columns.")
    row_count: _Size | None = Field(None, description="The number of rows, where they have no labels.")
    column_count: _Size | None = Field(None, description="Likewise of columns.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError("lower must be below upper")
        for side in SIDE_NAMES:
            labels, count = self.labels(side), self.count(side)
            if labels is not None and count is not None and len(labels) != count:
                raise ValueError(f"{len(labels)} labels are declared for {count} {side}; declare one of them")
        return self

    def labels(self, side: SideName) -> tuple[str, ...] | None:
        return self.row_labels if side == "rows" else self.column_labels

    def count(self, side: SideName) -> int | None:
        return self.row_count if side == "rows" else self.column_count

    def is_grid(self, side: SideName) -> bool:
        return self.grid in ("both", side)

    def without_axes(self) -> "Settings":
        """The settings that travel in a file, which states its own labels and sizes."""
        return Settings(**self.model_dump(include={"transform", "standardize", "lower", "upper", "grid"}))


class Privacy(Options):
    """A differential privacy guarantee: (epsilon, delta) for adding or removing one `unit`."""

    epsilon: Annotated[FiniteFloat, Field(gt=0)]
    delta: Annotated[float, Field(gt=0, lt=1)]
    unit: Literal["matrix", "row"]
