"""Rules and flags through a study: its dictionary, the API, the client, the command and the pages."""

import io

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import subspan
from tests.coordinator.test_completion_pages import downloaded, upload, visit
from tests.support.commands import run

DICTIONARY = {"packs": subspan.Column(kind="count", only_if="smoker == 'yes'")}


def clinic(seed, count=120):
    random = np.random.default_rng(seed)
    illness, smokes = random.normal(size=count), random.random(count) < 0.5
    return pd.DataFrame(
        {
            "patient_id": [f"MRN-{seed}{number:03}" for number in range(count)],
            "pressure": (130 + 15 * illness + random.normal(0, 5, count)).round(),
            "crp": np.exp(1 + 0.5 * illness).round(2),
            "smoker": np.where(smokes, "yes", "no"),
            "packs": np.where(smokes, random.poisson(3, count), np.nan),
        }
    )


TARGET = clinic(9).astype({"crp": object})
TARGET.loc[:19, ["pressure", "packs"]] = np.nan
TARGET.loc[20, "crp"] = "<0.5"
EXPECTED = pd.DataFrame(np.where(TARGET.isna(), "filled", "observed"), columns=TARGET.columns, dtype=object)
EXPECTED.loc[TARGET.smoker == "no", "packs"] = "not applicable"
EXPECTED.loc[20, "crp"] = "censored"


@pytest.fixture(scope="module")
def study(coordinator):
    settings = subspan.Settings(columns=DICTIONARY)
    summaries = [subspan.summarize(clinic(seed), 2, "columns", settings=settings) for seed in range(3)]
    return coordinator.study(summaries, columns=DICTIONARY, minimum_sites=1)


def assert_flags(table):
    assert table.patient_id.equals(TARGET.patient_id)
    assert table.iloc[:, 1:].to_dict() == EXPECTED.iloc[:, 1:].to_dict()


def test_the_client_gets_the_flags_and_numbers_for_censored_cells(study):
    result = study.client("reader", "analyst").complete(study.name, TARGET, draws=1)
    pd.testing.assert_frame_equal(result.flags, EXPECTED)
    assert result.filled.packs.isna().equals(TARGET.smoker == "no")
    assert (result.filled.crp[20], 0 < result.draws()[0].crp[20] < 0.5) == ("<0.5", True)
    assert not (result.filled.pressure % 1).any()


def test_an_upload_is_answered_with_its_flags(study):
    study.token("reader", "analyst")
    files = {"file": ("clinic.csv", TARGET.to_csv(index=False))}
    response = study.request("POST", "/completions", "reader", files=files, data={"answer": "flags"})
    assert_flags(pd.read_csv(io.BytesIO(response.content)))


@pytest.mark.parametrize("where", [(), ("--local",)])
def test_the_command_writes_flags_and_turns_discovery_off(study, tmp_path, where):
    TARGET.to_csv(path := tmp_path / "clinic.csv", index=False)
    access = {"url": study.coordinator.url, "token": study.token("reader", "analyst")}
    flags = ("--study", study.name, "--flags", "--no-rules", *where)
    output = run("complete", path, "-o", tmp_path / "out.csv", *flags, **access)
    assert_flags(pd.read_csv(tmp_path / "out.flags.csv"))
    assert (pd.read_csv(tmp_path / "out.csv").pressure % 1).any()
    assert ("applies only if" in output.stdout, "Discovered" in output.stdout) == (True, False)


def test_the_page_lists_the_rules_and_offers_the_flags(page, study):
    visit(page, study, "complete")
    page.get_by_label("A file of flags").select_option("true")
    upload(page, "Complete", TARGET.to_csv(index=False))
    expect(page.locator("#applied-rules")).to_contain_text("'pressure' holds only whole numbers")
    assert_flags(pd.read_csv(downloaded(page, "Download the flags").path()))
    page.get_by_role("combobox", name="Rules").select_option("false")
    upload(page, "Complete", TARGET.to_csv(index=False))
    expect(page.locator("#applied-rules")).not_to_contain_text("Discovered")


def test_a_study_cannot_turn_discovery_off_for_its_members():
    with pytest.raises(subspan.InputError, match="rules"):
        subspan.StudySettings(rules=False)
