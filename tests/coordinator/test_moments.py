"""A study that asks for moments: what it accepts, what it serves, and what it shows."""

import numpy as np
import pytest

import subspan
from subspan.io.subspace_files import decode_representation, encode, format_of
from tests.support.clinics import NUMBERS, patients
from tests.support.commands import run
from tests.support.federation import problem

SHARING = ["site-0", "site-1", "site-2", "site-3"]


@pytest.fixture(scope="module")
def summaries():
    """Four sites with moments, of which the last records heights in centimetres, and one without."""
    tables = [patients(seed, 150)[NUMBERS] for seed in range(5)]
    tables[3] = tables[3].assign(height=100 * tables[3].height)
    shares = ["moments"] * 4 + ["subspaces"]
    return [
        subspan.summarize(table, sides="columns", settings=subspan.Settings(share=share))
        for table, share in zip(tables, shares, strict=True)
    ]


@pytest.fixture
def study(coordinator, summaries):
    return coordinator.study(summaries, share="moments")


def served(study, member="analyst"):
    return (
        study.client(member, "analyst" if member == "analyst" else "site").representation(study.name).moments
    )


def test_members_get_the_merged_model_of_the_others_until_one_withdraws(study, summaries):
    assert list(served(study).sites) == list(served(study, "site-4").sites) == SHARING
    assert list(served(study, "site-3").sites) == SHARING[:3]
    content = study.request("GET", "/representation").content
    assert decode_representation(content).moments is not None
    assert not any(summary.moments.measured.means[0].tobytes() in content for summary in summaries[:4])

    study.client("site-3").withdraw_summary(study.name, "site-3")
    assert list(served(study).sites) == SHARING[:3]
    study.client("site-2").withdraw_summary(study.name, "site-2")
    assert served(study) is None


def test_a_never_measured_column_is_filled_over_rest(study):
    truth = patients(9, 30)[NUMBERS]
    answer = study.client("analyst", "analyst").complete(study.name, truth.assign(hba1c=np.nan))
    assert np.sqrt(np.mean((answer.filled.hba1c - truth.hba1c) ** 2)) < 0.7 * truth.hba1c.std()


def test_a_study_that_stops_asking_stops_serving_and_takes_no_more(study, summaries):
    assert served(study, "site-0") is not None
    changed = study.coordinator.admin.update_study(study.name, {"share": None})
    assert {one.status for one in changed.sites} == {"current"}
    assert served(study) is served(study, "site-0") is None
    refusal = study.request("PUT", "/sites/late/summary", "late", content=encode(summaries[0]))
    assert "does not ask" in problem(refusal, refusal.status_code)
    assert study.client("late").identity().delivery is None


def test_an_older_caller_gets_neither_the_setting_nor_the_model(study):
    for stated in ("1", "2"):
        headers = {"Subspan-Protocol": "1", "Subspan-Format": stated}
        assert "share" not in study.request("GET", headers=headers).json()["settings"]
        assert format_of(study.request("GET", "/representation", headers=headers).content) == int(stated)
    assert study.request("GET").json()["settings"]["share"] == "moments"


def test_the_command_and_the_page_say_who_shared_and_name_the_column_set_aside(study, page):
    admin = {"url": study.coordinator.url, "admin_token": study.coordinator.admin_token}
    shown = " ".join(run("study", "show", study.name, **admin).stdout.split())
    assert "share: moments" in shown
    assert "site-4 current subspaces" in shown

    page.goto(study.coordinator.url)
    page.get_by_label("Token").fill(study.coordinator.admin_token)
    page.get_by_role("button", name="Sign in").click()
    page.get_by_role("link", name=study.name).click()
    card = " ".join(page.locator("#moments").inner_text().split())
    assert card.endswith("site-4")
    for text in (shown, card):
        assert f"merged from: {', '.join(SHARING)}." in text
        assert "'height' were set aside for 'site-3'" in text


def test_the_commands_ask_for_moments_and_stop_asking(coordinator):
    admin = {"url": coordinator.url, "admin_token": coordinator.admin_token}
    run("study", "create", "asking", "--share", "moments", **admin)
    assert (
        "moments describe the columns"
        in run("study", "update", "asking", "--sides", "rows", status=1, **admin).stderr
    )
    assert "no longer served" in run("study", "update", "asking", "--unset", "share", **admin).stdout
    assert (
        run("study", "update", "asking", "--share", "moments", "--json", **admin).json["settings"]["share"]
        == "moments"
    )
