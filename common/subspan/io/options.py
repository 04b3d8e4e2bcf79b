"""The options with which a user describes a file's layout and conventions."""

import codecs
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from subspan.settings import Options


def _listed(value: Any) -> Any:
    items = value if isinstance(value, list | tuple) else [] if value is None else [value]
    return tuple(str(item) for item in items if item != "")


_Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]


class ReadOptions(Options):
    """Options for reading a file. Anything left out is detected. Each is also a flag of the same name.

    A list may be given as a sequence or as one comma-separated string: `rows="year,month,day"`.
    """

    layout: Literal["wide", "long"] | None = Field(
        None, description="wide: a line for each row. long: a line for each cell."
    )
    header: bool | None = Field(None, description="Whether the table's first line names its columns.")
    label_column: bool | None = Field(None, description="Whether a wide table's first column holds labels.")
    rows: _Names = Field((), description="The fields that label a row, such as Date,Time.")
    columns: _Names = Field((), description="The fields of a long table that name the column.")
    values: str | None = Field(
        None, description="The field of a long table, or a file's array or variable, that holds the values."
    )
    fold: str | None = Field(None, description="A timestamp field to fold into day x time of day.")
    use: _Names = Field(
        (), description="The only columns of a wide table to fill. The others are carried through."
    )
    ignore: _Names = Field((), description="Columns of a wide table to carry through untouched.")
    add_rows: bool | None = Field(
        None, description="Whether to add, and fill, the rows for times that a regular series lacks."
    )
    missing: _Names = Field((), description="More codes for a missing value, such as -999.")
    sentinels: bool = Field(
        True,
        description="Whether a code such as -9999 that repeats, far from its column, is a missing value.",
    )
    sheet: str | None = Field(
        None, description="A workbook's sheet, a zip's file or a stack's slice, by name or number from 1."
    )
    query: str | None = Field(
        None, description="With a database's URL: the SELECT statement, or the name of a table."
    )
    skip: int | None = Field(None, ge=0, description="The number of lines above the table.")
    delimiter: str | None = Field(None, description="The character between fields, or 'tab' or 'space'.")
    trailing_separator: bool | None = Field(
        None, description="Whether each line ends in a separator, rather than in an empty column."
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    encoding: str | None = Field(None, description="The text encoding, such as cp1250.")
    dates: Literal["day-first", "month-first"] | None = Field(
        None, description="How to read a date such as 01/02/2024."
    )
    guess: bool = Field(
        True, description="Whether the layout may be guessed from the data. Privacy turns this off."
    )

    @field_validator("sheet", "values", "fold", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        return str(value) if type(value) is int else value

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value or "", value)
        if value is not None and (len(value) != 1 or value in '"\r\n\0' or value.isalnum()):
            raise ValueError("give one punctuation character, 'tab' or 'space'")
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        if value is None:
            return None
        try:
            name = codecs.lookup(value).name
            if name in ("idna", "punycode", "unicode-escape", "raw-unicode-escape") or not ",".encode(name):
                raise LookupError
        except (LookupError, ValueError):
            raise ValueError("give a text encoding such as utf-8, cp1252 or gb18030") from None
        return name

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fold and (self.rows or self.columns):
            raise ValueError("fold makes the rows and the columns, so leave those two out")
        if self.layout == "wide" and (self.columns or self.fold):
            raise ValueError("columns and fold are for the long layout, so leave them or layout out")
        return self
