import doctest
from importlib import import_module

import pytest

import subspan

PUBLIC = """
    Analysis Client Column CombinedAnalysis Completion ConvergenceWarning Imputer InputError Observations
    Privacy RefusedError Report Representation Settings SetupError StudySettings SubspanError Summary
    UnreachableError analyze combine complete fit integrate load pool read save summarize write
"""


def test_the_public_names_are_these_and_each_is_documented():
    assert sorted(subspan.__all__) == PUBLIC.split()
    assert [name for name in subspan.__all__ if not getattr(subspan, name).__doc__] == []


def test_every_error_is_a_subspan_error():
    errors = [getattr(subspan, name) for name in subspan.__all__ if name.endswith("Error")]
    assert all(issubclass(error, subspan.SubspanError) for error in errors)


@pytest.mark.parametrize(
    "name",
    ["summarize", "integrate", "complete", "Imputer", "analyze", "combine", "Settings", "Observations"],
)
def test_the_example_in_the_docstring_runs(name):
    found = doctest.testmod(import_module(getattr(subspan, name).__module__))
    assert found.attempted
    assert not found.failed
