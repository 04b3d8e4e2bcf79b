"""A data dictionary as rows of text, which is how a file holds it and how a page edits it."""

from collections.abc import Mapping

from subspan.settings import Column

HEADINGS = ("name", *Column.model_fields)

Row = dict[str, str]


def as_rows(columns: Mapping[str, Column]) -> list[Row]:
    """Spell each column's entry under the `HEADINGS`.

    >>> row, = as_rows({"stage": Column(kind="ordinal", levels=["I", "II"])})
    >>> row["name"], row["levels"], row["lower"]
    ('stage', 'I|II', '')
    """
    return [
        {"name": name} | {field: _text(value) for field, value in column} for name, column in columns.items()
    ]


def _text(value: object) -> str:
    if isinstance(value, tuple):
        # Without a bar, a single alias would be split at any comma or semicolon in it.
        return "|".join(value) + "|" * (len(value) == 1 and any(mark in value[0] for mark in ",;<"))
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)
