"""What the report says about a table that has a never-measured column."""

from dataclasses import replace

import numpy as np
import pytest

import subspan
from subspan.estimation.ensemble.folds import held_out_folds
from subspan.estimation.ensemble.gaps import GapKind, GapSurvey
from subspan.estimation.models.sample import Sample
from tests.support.clinics import patients


def test_a_never_measured_column_changes_neither_the_errors_alone_nor_the_verdict():
    sites = [patients(seed, 200) for seed in range(3)]
    shared = subspan.integrate([subspan.summarize(site, sides="columns") for site in sites])
    target = patients(9, 250).drop(columns="hba1c")
    target.loc[::8, "weight"] = np.nan
    declared = subspan.Settings(columns={"hba1c": subspan.Column(typical=5.8, spread=0.6)})
    without, with_it = (
        subspan.complete(data, shared, settings=declared).report
        for data in (target, target.assign(hba1c=np.nan))
    )
    errors = [
        next(c.error_alone for c in report.columns if c.name == "weight") for report in (without, with_it)
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.05)
    assert with_it.relative_error_alone == pytest.approx(without.relative_error_alone, rel=0.05)
    assert with_it.helped == without.helped


def test_a_wide_table_whose_columns_do_not_all_have_a_variable_can_be_dealt_into_folds():
    # Columns 1 to 5 have no variable, as constants have none, so the columns outnumber the variables.
    fields, random = np.append(0, np.arange(6, 125)), np.random.default_rng(0)
    rows, columns = np.nonzero(np.ones((30, 120)) * (np.arange(30) % 5 > 0)[:, None])
    sample = replace(Sample.of(rows, columns, random.normal(size=len(rows)), (30, 120), 0.0), fields=fields)
    folds = held_out_folds(sample, GapSurvey.of(sample), 0)
    assert GapKind.EMPTY_ROW in folds.kinds
