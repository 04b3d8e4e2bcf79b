"""The completing that the coordinator has its workers do. They import the solvers; the server never does."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from subspan.errors import InputError
from subspan.estimation.report import Report
from subspan.protocol.completion_schemas import (
    DEFAULT_LEVEL,
    Answer,
    BatchOptions,
    CompletionOptions,
    ObservationBatch,
    Question,
)
from subspan.protocol.schemas import StudySettings
from subspan.serving.bodies import Form, validate
from subspan.serving.representations import decoded
from subspan.wording import addressing

if TYPE_CHECKING:
    from subspan.estimation.completion import Completion


class Shown(NamedTuple):
    """What a page shows of a completion. `files` has "filled", and "intervals" and "draws" if asked for."""

    report: Report
    files: dict[str, Answer]
    picture: bytes


def complete_request(*arguments: Any) -> Answer:
    from subspan.serving.completions import answer

    return answer(*arguments)


def complete_stored(*arguments: Any) -> Answer:
    from subspan.serving.completions import answer_stored

    return answer_stored(*arguments)


@addressing("form")
def read_batch(form: Form, settings: StudySettings, coded: list[str]) -> tuple[ObservationBatch, list[str]]:
    """An uploaded file as a batch, with warnings. `coded` are the stored target's columns of levels."""
    from subspan.protocol.outgoing import stored_body
    from subspan.serving.uploads import read_upload

    if "dictionary" in form.files:
        raise InputError("A stored target keeps no dictionary. Send it when you ask for the completion.")
    target, options, _ = read_upload(form, BatchOptions, settings)
    body, notes = stored_body(target, settings, lambda: coded)
    return validate(ObservationBatch, body | {"replace": options.replace}), notes


@addressing("form")
def show_upload(form: Form, representation: bytes) -> Shown:
    from subspan.serving.completions import complete_upload

    result, options = complete_upload(form, decoded(representation))
    return _shown(result, form.files["file"].name, options)


@addressing("form")
def show_stored(name: str, batches: Sequence[bytes], question: Question, representation: bytes) -> Shown:
    from subspan.serving.completions import complete_stored

    return _shown(complete_stored(batches, question, decoded(representation))[0], name, question)


def _shown(result: "Completion", name: str, options: CompletionOptions) -> Shown:
    from subspan.presentation.plots import plot_result
    from subspan.serving.file_answers import Part, file_answer

    wanted: dict[Part, object] = {"filled": True, "intervals": options.level, "draws": options.draws}
    files = {str(part): file_answer(result, name, part, options) for part, asked in wanted.items() if asked}
    return Shown(result.report, files, plot_result(result, options.level or DEFAULT_LEVEL))
