"""Every declared output reaches each interface."""

import inspect
import json

import pytest
from pydantic import ValidationError

import subspan
from subspan.io.writing import check_output
from subspan.protocol.completion_schemas import CompletionResponse, Question, UploadOptions
from subspan.protocol.outputs import FILLED, OPTIONAL_OUTPUTS
from subspan.serving.answers import file_answer, json_answer
from subspan_cli.options import OutputChoices
from tests.support.planted import planted

each_output = pytest.mark.parametrize("output", OPTIONAL_OUTPUTS, ids=lambda output: output.name)


@pytest.fixture(scope="module")
def result():
    case = planted(0)
    return subspan.complete(case.target, case.representation, "oracle")


def first_choice(output):
    """Return the form field with which a page asks for the output."""
    return {output.field: output.choices[0][0]}


@each_output
def test_the_library_takes_the_arguments_that_the_command_passes(output):
    chosen = OutputChoices.model_validate({output.name: "1"})
    assert list(chosen.write_arguments()) == [output.name]
    for function in (subspan.write, check_output):
        inspect.signature(function).bind_partial(**chosen.write_arguments())
    asked = chosen.client_arguments(plot=False)
    assert Question.model_validate(asked).outputs() == [FILLED, output]
    for function in (subspan.Client.complete, subspan.Client.completion):
        inspect.signature(function).bind_partial(**asked)


@each_output
def test_an_output_adds_only_fields_that_the_response_declares(output, result):
    plain, fuller = (
        json.loads(json_answer(result, Question.model_validate(fields)).content)
        for fields in ({}, first_choice(output))
    )
    assert plain.keys() < fuller.keys() <= CompletionResponse.model_json_schema()["properties"].keys()
    assert fuller["matrix"] == plain["matrix"]
    CompletionResponse.model_validate(fuller)


@each_output
def test_an_upload_can_be_answered_with_the_output(output, result):
    options = UploadOptions.model_validate({"answer": output.name, **first_choice(output)})
    answer = file_answer(result, "clinic.csv", options.answered_output(), options)
    assert answer.filename.startswith(f"clinic.{output.file_label}.")
    assert answer.content != file_answer(result, "clinic.csv", FILLED, options).content


def test_a_separate_data_set_is_never_silently_dropped():
    assert UploadOptions(draws=2).answered_output().name == "draws"
    assert UploadOptions(level=0.9).answered_output() is FILLED
    for fields in ({"answer": "filled", "draws": 2}, {"answer": "draws"}):
        with pytest.raises(ValidationError, match='the answer "draws" needs the field "draws"'):
            UploadOptions(**fields)
    with pytest.raises(ValidationError, match='"draws" asks for whole matrices'):
        Question(draws=2, cells=[])
