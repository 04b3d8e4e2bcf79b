"""A completion as a `CompletionResponse`, written block by block: whole lists take far more memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pydantic_core import to_json

from subspan.arrays import Floats, Integers
from subspan.data.blocks import Block
from subspan.data.labels import quoted
from subspan.data.lookup import line_name
from subspan.data.observations import Observations
from subspan.errors import InputError
from subspan.estimation.completion import Completion
from subspan.protocol.completion_schemas import DEFAULT_LEVEL, Answer, Cell, ContrastRequest, Question
from subspan.protocol.json_targets import find, from_text
from subspan.protocol.json_values import Speller, json_numbers, unspelled
from subspan.protocol.schemas import REPRESENTATION_HEADER
from subspan.settings import SIDE_NAMES, SideName

_BOUNDS = ("lower", "upper")


def json_answer(result: Completion, question: Question, *, stored: bool = False) -> Answer:
    speller = Speller(result.observations)
    if question.cells is not None:
        members = {"cells": to_json(_estimates(result, speller, question.cells, question.level))}
    else:
        members = _matrices(result, speller, question)
        for side in SIDE_NAMES:
            if labels := speller.frame.labels(side):
                members[f"{side[:-1]}_labels"] = to_json(labels)
        if stored:
            # The caller no longer has the batches at hand to tell observations from estimates.
            members["observed"] = to_json(speller.observed_cells())
    if speller.levels:
        members["levels"] = to_json(speller.listed_levels())
    if question.contrasts is not None:
        level = question.level or DEFAULT_LEVEL
        members["contrasts"] = to_json(
            [_contrast(result, speller, each, level) for each in question.contrasts]
        )
    members["report"] = to_json(result.report, inf_nan_mode="null")
    headers = {REPRESENTATION_HEADER: result.report.representation or ""}
    return Answer(_object(members), "application/json", headers, result.report, None)


def positions(target: Observations, cells: list[Cell]) -> tuple[Integers, Integers]:
    """Where cells stand in the matrix. They count the columns as they were sent."""
    speller = Speller(target)
    rows = find(speller.frame, "rows", [cell["row"] for cell in cells])
    return rows, _in_matrix(speller, find(speller.frame, "columns", [cell["column"] for cell in cells]))


def _in_matrix(speller: Speller, columns: Integers) -> Integers:
    for column in np.setdiff1d(columns, speller.kept):
        name = quoted(str(line_name(speller.frame, "columns", column)))
        raise InputError(f"The column {name} is carried, not filled. Leave it out.")
    return speller.kept.searchsorted(columns)


def _object(members: dict[str, bytes]) -> bytes:
    return b"{" + b",".join(b'"%s":%s' % (name.encode(), text) for name, text in members.items()) + b"}"


def _listed(pieces: Iterable[bytes]) -> bytes:
    return b"[" + b",".join(pieces) + b"]"


def _matrices(result: Completion, speller: Speller, question: Question) -> dict[str, bytes]:
    members = _spelled(result.blocks(question.level), speller, "filled", *(_BOUNDS if question.level else ()))
    members["matrix"] = members.pop("filled")
    if question.intervals:
        members["intervals"] = _listed(
            _object({"level": to_json(level), **_spelled(result.blocks(level), speller, *_BOUNDS)})
            for level in question.intervals
        )
    if question.estimate:
        estimate = unspelled(result.estimate, speller.levels)
        members["estimate"] = to_json(speller.rows(estimate, typed=False, chances=True))
    if question.draws:
        draws = result.draw_results(question.draws, question.seed)
        members["draws"] = _listed(_spelled(draw.blocks(), speller, "filled")["filled"] for draw in draws)
    return members


def _spelled(blocks: Iterable[Block], speller: Speller, *parts: str) -> dict[str, bytes]:
    """These parts of the blocks, each as a whole matrix."""
    pieces: dict[str, list[bytes]] = {part: [] for part in parts}
    for block in blocks:
        for part in parts:
            rows = speller.rows(getattr(block, part), block.start, typed=part == "filled")
            pieces[part].append(to_json(rows)[1:-1])
    return {part: _listed(pieces[part]) for part in parts}


def _estimates(
    result: Completion, speller: Speller, cells: list[Cell], level: float | None
) -> list[dict[str, Any]]:
    if not cells:
        return []
    target = result.observations
    places = positions(target, cells)
    rows, columns = (
        [line_name(target, side, position) for position in found.tolist()]
        for side, found in zip(SIDE_NAMES, places, strict=True)
    )
    parts = result.predict(rows, columns, level=level) if level else [result.predict(rows, columns)]
    spelled = list(map(json_numbers, parts))
    for column in speller.levels:
        chosen = places[1] == column
        for index, numbers in enumerate(parts):
            spelled[index][chosen] = speller.column(column, numbers[chosen], chances=index == 0)
    return [
        {**cell, **dict(zip(("estimate", "lower", "upper"), values, strict=False))}
        for cell, *values in zip(cells, *spelled, strict=True)
    ]


def _contrast(result: Completion, speller: Speller, weights: ContrastRequest, level: float) -> dict[str, Any]:
    u, v = _weights(speller.frame, "rows", weights["u"]), _weights(speller.frame, "columns", weights["v"])
    if len(v) == speller.frame.shape[1]:
        _in_matrix(speller, np.flatnonzero(v))
        v = v[speller.kept]
    contrast = result.contrast(u, v, level)
    if np.isnan(contrast).any():
        raise InputError("A contrast weighs cells that stay empty. Give those no weight.")
    return dict(zip(contrast._fields, json_numbers(contrast), strict=True))


def _weights(frame: Observations, side: SideName, given: list[float] | dict[str, float]) -> Floats:
    if isinstance(given, list):
        return np.array(given)
    weights = np.zeros(frame.shape[side == "columns"])
    np.add.at(weights, find(frame, side, from_text(frame, side, given)), list(given.values()))
    return weights
