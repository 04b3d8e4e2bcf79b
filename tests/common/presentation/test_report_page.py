"""The HTML report, and the stacked file of imputations, from each interface."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest

import subspan
from subspan.presentation.diagnostics import diagnose
from tests.support.commands import run

HOSTILE = '<script>alert("x")</script>'


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    random, rows = np.random.default_rng(0), np.arange(120)
    age, assay = random.normal(60, 10, 120).round(1), random.lognormal(size=120).round(2)
    table = {
        "patient": [f"P{row:03}" for row in rows],
        "age": age,
        HOSTILE: np.where(rows % 3, random.normal(5, 2, 120).round(3), np.nan),
        "ward": np.where(rows % 6, np.where(age > 60, "=old", "young"), ""),
        "assay": np.where(assay < 0.4, "<0.4", assay.astype(str)),
    }
    pd.DataFrame(table).to_csv(path := tmp_path_factory.mktemp("report") / "clinic.csv", index=False)
    return path


@pytest.fixture(scope="module")
def result(source):
    return subspan.complete(subspan.read(source), method="fast", seed=3)


def text_of(page):
    return unescape(re.sub(r"<[^>]*>", " ", page))


def test_the_page_is_self_contained_and_has_every_section(result):
    page = result.report_html(draws=20, seed=3)
    assert not re.search(r"<script|<link|<img|src=|href=|url\(", page)
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "Warnings",
        "Missing values",
        "Observed and imputed values",
        "Held-out errors",
        "Rules",
        "Methods",
    ]
    text = text_of(page)
    assert all(str(each) in text for each in (HOSTILE, *result.report.warnings, *result.report.rules))
    assert f"Subspan {subspan.__version__} (seed 3)" in text
    assert "drawn from the model was 20" in text
    assert "P001" not in text
    assert "seed 3 for the fit, and 0 for the imputations" in result.report_html()


def test_the_distributions_come_from_imputations_and_not_from_fills(result):
    found = result._diagnose(0)
    noise = next(own for own in found.distributions if own.name == HOSTILE)
    assert noise.deviations[1] == pytest.approx(noise.deviations[0], rel=0.25)
    assert result.filled[HOSTILE].to_numpy()[::3].std() < 0.5 * noise.deviations[0]
    assert sum(noise.imputed) == pytest.approx(1, abs=0.01)


def test_the_patterns_count_the_rows():
    matrix = np.array([[1, 2, 3], [1, np.nan, 3], [2, np.nan, 4], [1, np.nan, np.nan]])
    cells = np.nonzero(~np.isnan(matrix))
    observations = subspan.Observations(*cells, matrix[cells])
    found = diagnose(observations, lambda count: [np.nan_to_num(matrix, nan=2)], 0, is_table=True)
    assert (found.gaps, found.complete_rows, [own.gaps for own in found.columns]) == (4, 1, [3, 1])
    assert {tuple(own.missing): own.rows for own in found.patterns} == {
        (True, False): 2,
        (False, False): 1,
        (True, True): 1,
    }


@pytest.mark.parametrize(
    "matrix", [np.ones((6, 5)), np.where(np.eye(6), np.nan, 1e12), [[1, np.nan], [2, np.nan]]]
)
def test_a_degenerate_matrix_has_a_report(matrix):
    assert not re.search(r"\b(nan|inf)\b", subspan.complete(np.array(matrix)).report_html())


@pytest.mark.parametrize(("stacked", "names"), [("mice", [".imp", ".id"]), ("stata", ["_mj", "_mi"])])
def test_the_stack_holds_the_original_and_then_each_imputation(result, source, tmp_path, stacked, names):
    files = subspan.write(result, tmp_path / "filled.xlsx", draws=3, seed=1, stacked=stacked)
    assert [file.name for file in files] == ["filled.xlsx", "filled.draws.csv"]
    stack, original = pd.read_csv(files[1]), pd.read_csv(source, na_values="<0.4")
    assert list(stack) == names + list(original)
    assert stack[names].to_numpy().tolist() == [[number, row] for number in range(4) for row in range(1, 121)]
    assert set(stack.ward.dropna()) == {"'=old", "young"}
    numbers = ["age", HOSTILE, "assay"]
    np.testing.assert_array_equal(stack[numbers][:120], original[numbers])
    for number, imputation in enumerate(result.draws(3, seed=1), 1):
        own = stack[stack[names[0]] == number]
        assert list(own.patient) == list(original.patient)
        np.testing.assert_allclose(own[HOSTILE], imputation[HOSTILE], rtol=1e-5)
        assert own.assay[original.assay.isna().to_numpy()].between(0, 0.4).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stacked": "mice"}, "how many imputations"),
        ({"stacked": "sas", "draws": 2}, "not for 'sas'"),
        ({"report": "report.pdf"}, "a web page"),
        ({"report": True}, "a web page"),
        ({"report": "absent/report.html"}, "a folder that exists"),
    ],
)
def test_a_wrong_request_writes_nothing(result, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(subspan.InputError, match=message):
        subspan.write(result, "filled.csv", **arguments)
    assert list(tmp_path.iterdir()) == []


def test_a_coordinator_gives_the_same_outputs_as_the_site(coordinator, source, tmp_path):
    frame = pd.read_csv(source)[["patient", "age", HOSTILE, "assay"]].assign(
        twice=lambda own: own.age * 2 + own.index % 7
    )
    frame.to_csv(target := tmp_path / "target.csv", index=False)
    study = coordinator.study([subspan.summarize(frame.iloc[:70, 1:], sides="columns")], minimum_sites=1)
    connection = {"url": coordinator.url, "token": study.token("analyst", "analyst")}
    for name, flags in {"here": ["--local"], "there": []}.items():
        outputs = [
            "-o",
            tmp_path / f"{name}.csv",
            "--report",
            tmp_path / f"{name}.html",
            "--draws=2",
            "--stacked=mice",
        ]
        run("complete", target, "--study", study.name, *flags, *outputs, **connection)
    # Only the warnings differ, since a coordinator's name a request's fields instead of the command's flags.
    here, there = (
        (tmp_path / f"{name}.html").read_text().split("</section>")[1:] for name in ("here", "there")
    )
    assert here == there
    assert (tmp_path / "here.draws.csv").read_text() == (tmp_path / "there.draws.csv").read_text()
    upload = {"files": {"file": ("target.csv", target.read_bytes())}}
    stack = study.request("POST", "/completions", data={"draws": "2", "stacked": "mice"}, **upload)
    assert stack.text == (tmp_path / "here.draws.csv").read_text()
    assert (
        "<h2>Methods</h2>"
        in study.request("POST", "/completions", data={"diagnostics": "true"}, **upload).text
    )
