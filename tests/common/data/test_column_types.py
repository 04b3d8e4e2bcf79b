"""Files, frames and JSON agree on which columns hold levels, and which hold censored numbers."""

import pandas as pd
import pytest

from subspan import InputError
from subspan.data.conversion import as_observations
from subspan.data.labels import label_text
from subspan.protocol.completion_schemas import CompletionRequest
from subspan.protocol.json_targets import request_target
from tests.common.io.helpers import parse


def rows_of(cells):
    return [[k * 5 % 7 + 0.25, cell] for k, cell in enumerate(cells * 4)]


def from_frame(cells):
    return as_observations(pd.DataFrame(rows_of(cells), columns=["x", "y"]))


def from_file(cells):
    return parse(pd.DataFrame(rows_of(cells), columns=["x", "y"]).to_csv(index=False))


def from_json(cells):
    return request_target(CompletionRequest(matrix=rows_of(cells), column_labels=["x", "y"]), {})


every_reader = pytest.mark.parametrize("read", [from_file, from_frame, from_json])


@every_reader
@pytest.mark.parametrize(
    "cells",
    [
        ["<65", ">=65"],
        ["≤18.5", ">18.5"],
        ["<=10", "10-30", ">30"],
        ["1", "2", "3", "3+"],
        [1, 2, 3, "3+"],
        [0, 1, 2, "3-5", ">5"],
        [0, 1, 2, 3, "4 or more"],
        [1, "2a", "2b", 3, 4],
        ["10 mg", "20 mg"],
    ],
    ids=str,
)
def test_bands_and_steps_are_levels(read, cells):
    annotations = read(cells).annotations
    assert sorted(map(label_text, annotations.levels[1].names)) == sorted(map(str, cells))
    assert not len(annotations.censored.rows)


@every_reader
@pytest.mark.parametrize("cells", [["<0.5", 0.7, 3.1], ["<0.5", 3.1, ">200"], ["<0.5", "<0.1"]], ids=str)
def test_limits_beside_numbers_or_on_one_side_are_censored(read, cells):
    annotations = read(cells).annotations
    assert annotations.censored.texts(1) == [cell for cell in cells * 4 if isinstance(cell, str)]
    assert not annotations.levels


@every_reader
@pytest.mark.parametrize("word", ["high", "12%", True])
def test_a_word_among_measurements_is_refused_by_name(read, word):
    with pytest.raises(InputError, match=f"'{word}' in row"):
        read([1, 2.5, 3.1, word])


def test_a_frames_column_of_percentages_is_text_and_a_files_is_refused():
    cells = ["10%", "20%"]
    assert from_frame(cells).annotations.levels[1].names == ("10%", "20%")
    with pytest.raises(InputError, match="plain numbers"):
        from_file(cells)


@pytest.mark.parametrize("read", [from_frame, from_json])
@pytest.mark.parametrize("cells", [["0", "10 mg", "20 mg"], ["0.5", "placebo", "placebo"]], ids=str)
def test_mostly_words_are_levels_where_text_has_a_type(read, cells):
    assert set(read(cells).annotations.levels[1].names) == set(cells)


def test_digits_in_quotes_are_refused_in_json():
    with pytest.raises(InputError, match="number in quotes"):
        from_json(["1.5", "2.5"])
    assert len(from_json(["1", "2", "unknown", "unknown"]).annotations.levels[1].names) == 3
