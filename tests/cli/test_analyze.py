import numpy as np
import pandas as pd
import pytest

import subspan
from tests.support.commands import run

FORMULA = "y ~ x + C(arm, ref='placebo')"


def clinic(seed):
    random = np.random.default_rng(seed)
    x, noise, other = random.normal(size=(3, 80))
    arm = random.choice(["drug", "placebo"], 80)
    y = np.where(random.random(80) < 0.25, np.nan, x - (arm == "drug") + noise)
    return pd.DataFrame({"x": 50 + 10 * x, "marker": x + other, "arm": arm, "y": y}).round(3)


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    path = tmp_path_factory.mktemp("trial") / "trial.csv"
    clinic(0).to_csv(path, index=False)
    return path


def test_the_command_gives_the_library_s_table(trial):
    expected = subspan.analyze(subspan.complete(subspan.read(trial), seed=3), FORMULA, imputations=4, seed=3)
    flags = ("--formula", FORMULA, "--family", "linear", "--imputations", 4, "--seed", 3)
    assert run("analyze", trial, *flags, "--json").json["terms"] == expected.to_rows()
    printed = run("analyze", trial, *flags)
    assert str(expected).startswith(printed.stdout)
    assert "Use --imputations" in printed.stderr


def test_a_formula_may_use_the_names_in_the_study_s_dictionary(trial, coordinator):
    columns = {"pain": subspan.Column(aliases=["y"])}
    summaries = [
        subspan.summarize(clinic(seed), sides="columns", settings=subspan.Settings(columns=columns))
        for seed in (1, 2, 3)
    ]
    study = coordinator.study(summaries, columns=columns)
    member = {"url": coordinator.url, "token": study.token("analyst", "analyst")}
    flags = ("--formula", "pain ~ x + arm", "--imputations", 3, "--study", study.name, "--json")
    assert run("analyze", trial, *flags, **member).json["terms"][-1]["lower"] > 0


def test_the_command_finds_a_tipping_point(trial):
    flags = (
        "--sensitivity",
        "y",
        "--shifts",
        "-1,6",
        "--term",
        "arm[drug]",
        "--shift-where",
        "arm == 'drug'",
    )
    found = run("analyze", trial, "--formula", FORMULA, "--imputations", 3, *flags, "--json").json[
        "sensitivity"
    ]
    assert [row["shift"] for row in found["estimates"]] == [-1, 0, 6]
    assert 0 < found["tipping_point"] < 6


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--formula", "y ~ x +"), "cannot be read"),
        (("--formula", "y ~ markr"), "Did you mean 'marker'"),
        (("--formula", "y ~ x", "--shifts", "1"), "--sensitivity COLUMN"),
        (("--formula", "y ~ x", "--alone", "--study", "s"), "exactly one of"),
    ],
)
def test_mistakes_are_explained(trial, flags, message):
    status = 1 if len(flags) == 2 else 2  # Flags that do not go together are an error of usage.
    assert message in run("analyze", trial, *flags, status=status).stderr
