"""The refusal of a table that has text among its numbers.

It names all such text at once. `interpret` tries each remedy on the table, and offers only those that work.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from subspan.arrays import Booleans, Integers
from subspan.data.labels import quoted
from subspan.errors import InputError
from subspan.io.formats.base import listed
from subspan.io.tables.fields import Fields
from subspan.wording import option

_MOST_CODES = 12  # A file has only a few codes for a missing value. More words than this are something else.
_LONGEST_CODE = 30


class Remedy(NamedTuple):
    """Reading options that may make a table readable, and a clause that says what they do."""

    options: dict[str, Any]
    clause: str

    def __str__(self) -> str:
        return f"give {' '.join(option(*item) for item in self.options.items())} {self.clause}"


class TextAmongNumbersError(InputError):
    """A refusal whose `remedies` have not been tried yet."""

    remedies: tuple[Remedy, ...] = ()

    def with_advice(self, attempt: Callable[[dict[str, Any]], object]) -> InputError:
        """Return the refusal with the remedies that work. `attempt` reads the table with more options."""
        working, remaining = [], ""
        for remedy in self.remedies:
            try:
                attempt(remedy.options)
                working.append(str(remedy))
            except InputError as error:
                if "missing" in remedy.options:
                    remaining = f" The file has another problem, which must be settled first: {error}"
        advice = f" Or {', or '.join(working)}." if working else remaining
        return InputError(f"{self}{advice}")


def refusal(fields: Fields, first: str, cells: Integers, is_word: Booleans) -> InputError:
    """Describe every word among `cells`, the cells of the numeric fields. `first` names the first."""
    table, words = fields.table, cells[is_word]
    if not fields.options.guess:
        ignore = fields.ignoring(np.unique(table.fields[words]).tolist())
        return InputError(
            f"{first} Correct it, declare the column's levels in the dictionary, or give {ignore}."
        )
    encoded = table.texts.take(words).dictionary_encode()
    texts, spelling = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    homes, lines = table.fields[words], table.lines[words]
    affected = np.unique(homes).tolist()
    if len(texts) > 1:
        columns = listed(map(fields.title, np.unique(homes[spelling > 0]).tolist()))
        first += f" There is also {listed(texts[1:])}, in {columns}."
    # Any flag would overwrite a line of units or names, or would leave its columns unfilled.
    for line in np.setdiff1d(lines, table.lines[cells[~is_word]])[:_MOST_CODES].tolist():
        if (
            len(set(spelling[lines == line])) > 1
            or texts[spelling[lines == line][0]] in fields.names.values()
        ):
            return InputError(
                f"{first} {table.place(line).capitalize()} holds no number at all. If it has units, or if "
                "the header is repeated there, as in files that were joined, delete that line. Otherwise "
                "leave its missing cells blank."
            )
    is_code = _are_codes(fields, texts)
    is_code[spelling[~np.isin(homes, table.fields[cells[~is_word]])]] = False
    error = TextAmongNumbersError(
        f"{first} Write plain numbers there, or declare the column's kind in a dictionary."
    )
    ignored = list(fields.options.ignore)
    if is_code.any():
        codes = [text for text, is_chosen in zip(texts, is_code, strict=True) if is_chosen]
        options = {"missing": [*fields.options.missing, *codes]}
        if others := np.unique(homes[~is_code[spelling]]).tolist():
            options["ignore"] = ignored + fields.spell(others)
        meant = quoted(codes[0]) if len(codes) == 1 else "each of those words"
        error.remedies = (Remedy(options, f"if {meant} means that nothing was measured"),)
    clause = f"to leave {'the column' if len(affected) == 1 else 'those columns'} out"
    error.remedies += (Remedy({"ignore": ignored + fields.spell(affected)}, clause),)
    return error


def _are_codes(fields: Fields, texts: list[str]) -> Booleans:
    """Mark the words that may mean "missing". Marking a level or a quantity would overwrite it everywhere."""
    # A column that holds one word throughout has no levels. It may be one that was never measured.
    columns = [column for column in fields.sampled.values() if column.is_text]
    spellings = [{cell.lower() for cell in column.texts[column.words]} for column in columns]
    levels = set().union(*(cells for cells in spellings if len(cells) > 1))
    are_codes = np.array(
        [
            text.lower() not in levels and len(text) <= _LONGEST_CODE and not re.match(r"[^#]*[\d,]", text)
            for text in texts
        ]
    )
    return are_codes if are_codes.sum() <= _MOST_CODES else np.zeros(len(texts), bool)
