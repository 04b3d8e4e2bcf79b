"""A study's second year: new periods, the odd one out, and settings that change."""

from dataclasses import replace

import numpy as np
import pytest

import subspan
from subspan.io.subspace_files import encode, format_of
from subspan.protocol.problems import RefusedError
from tests.support.federation import as_json, assert_same, near, problem, random_summary

HOURS = tuple(f"hour {hour}" for hour in range(20))
DICTIONARY = {"sex": subspan.Column(kind="binary", levels=["f", "m"])}
RELEASE_1 = {"Subspan-Protocol": "1"}


def period(summary, month, **fields):
    days = tuple(f"2025-{month:02}-{day:02}" for day in range(1, 31))
    return replace(summary, row_labels=days, column_labels=HOURS, **fields)


def transposed(summary):
    labels = {"row_labels": summary.column_labels, "column_labels": summary.row_labels}
    return replace(summary, rows=summary.columns, columns=summary.rows, **labels)


def statuses(study):
    (found,) = study.client("site-0").studies()
    return [delivery.status for delivery in found.sites]


@pytest.fixture
def january(coordinator, case):
    return coordinator.study([period(summary, 1) for summary in case.summaries[:3]])


def test_a_study_rolls_over_as_its_sites_send_the_next_period(coordinator, january, case):
    expected = [["misfit", "current", "current"], ["current", "current", "misfit"], ["current"] * 3]
    for index, wanted in enumerate(expected):
        january.deliver(f"site-{index}", period(case.summaries[index], 7))
        assert statuses(january) == wanted
        if index == 1:
            assert "Set aside: 'site-2'" in problem(january.request("GET", "/representation"), 409)
    assert coordinator.admin.representation(january.name).rows.labels[0] == "2025-07-01"


def test_a_study_without_labels_rolls_over_to_another_size(coordinator, case):
    study, longer = coordinator.study(case.summaries[:3]), random_summary(0, (31, 20))
    with pytest.raises(RefusedError, match="31"):
        study.deliver("site-3", longer)
    for index in range(3):
        study.deliver(f"site-{index}", near(longer, index))
    assert coordinator.admin.representation(study.name).rows.basis.shape == (31, 2)


def test_a_transposed_first_site_is_the_one_that_is_told(coordinator, case):
    first, *others = (period(summary, 1) for summary in case.summaries[:4])
    study = coordinator.study([transposed(first)])
    assert "no majority yet" in study.deliver("site-1", others[0]).reason
    for index in (2, 3):
        study.deliver(f"site-{index}", others[index - 1])
    assert statuses(study) == ["misfit", "current", "current", "current"]
    assert "transposed" in study.client("site-0").identity().delivery.reason
    assert list(coordinator.admin.study(study.name).representation.set_aside) == ["site-0"]
    assert study.deliver("site-0", first).status == "current"


def test_sites_with_rows_of_their_own_work_once_the_study_shares_the_columns(coordinator, case):
    study = coordinator.study([period(summary, 1 + 2 * k) for k, summary in enumerate(case.summaries[:3])])
    shown = coordinator.admin.study(study.name)
    assert "--sides columns" in shown.waiting
    assert all("no majority" in delivery.reason for delivery in shown.sites[1:])
    coordinator.admin.update_study(study.name, subspan.StudySettings(sides="columns"))
    served = study.client("site-0").representation(study.name)
    assert (served.rows, served.columns.selected.tolist()) == (None, [False, True, True])


def test_a_refusal_is_shown_to_its_site_and_the_admin_until_it_is_mended(coordinator, january, case):
    summary = period(case.summaries[3], 1)
    with pytest.raises(RefusedError, match="transposed"):
        january.deliver("site-3", transposed(summary))
    assert "transposed" in january.client("site-3").identity().refusal.reason
    assert [bool(member.refusal) for member in coordinator.admin.members(january.name)] == [0, 0, 0, 1]
    january.deliver("site-3", summary)
    assert january.client("site-3").identity().refusal is None


@pytest.mark.parametrize("shape", [(30, 20), (20, 30), (31, 20), (9, 9)])
@pytest.mark.parametrize("labelled", [True, False])
def test_nothing_that_a_site_is_told_quotes_a_withheld_label(coordinator, case, shape, labelled):
    secret = tuple(f"secret {number}" for number in range(36))
    study = coordinator.study(
        [replace(case.summaries[k], row_labels=secret[6 * k :][:30], column_labels=HOURS) for k in range(2)]
    )
    own = random_summary(0, shape, row_labels=tuple(f"x{k}" for k in range(shape[0])) if labelled else None)
    answers = [study.request("PUT", "/sites/new/summary", "new", content=encode(own))]
    answers += [study.request("GET", path, "new") for path in ("", "/sites/new/axes", "/representation")]
    told = [answer.text for answer in answers] + [str(study.client("new").identity())]
    assert "secret" not in " ".join(told)


def test_a_dry_run_says_whether_a_summary_would_fit_and_sends_nothing(coordinator, january, case):
    site, summary = january.client("new"), period(case.summaries[3], 1)
    later = replace(summary, row_labels=(*summary.row_labels[1:], "2025-01-31"))
    for candidate, fits, words in [
        (summary, True, "fits"),
        (later, True, "in common"),
        (transposed(summary), False, "transposed"),
        (period(summary, 7), False, "new period"),
        (replace(summary, settings=subspan.Settings(transform="log")), False, "transform"),
    ]:
        verdict = site.fit(january.name, candidate)
        assert (verdict.fits, words in verdict.reason) == (fits, True), verdict
    assert site.identity().delivery is None
    january.client("site-2").withdraw_summary(january.name, "site-2")
    assert [site.fit(january.name, candidate).fits for candidate in (summary, later)] == [True, None]


def test_a_site_is_served_the_others_and_an_analyst_everyone(coordinator, study, case):
    served = study.client("site-0").representation(study.name)
    others = subspan.integrate(case.summaries[1:], dimensions=2)
    assert served.without == "site-0"
    for ours, theirs in ((served.rows, others.rows), (served.columns, others.columns)):
        np.testing.assert_allclose(ours.basis @ ours.basis.T, theirs.basis @ theirs.basis.T, atol=1e-9)
    whole = study.client("reader", "analyst").representation(study.name)
    assert_same(whole, coordinator.admin.representation(study.name))
    assert whole.rows.selected.all()
    report = study.client("site-0").complete(study.name, case.target, "oracle").report
    assert report.representation == served.version != whole.version


def test_bounds_and_the_minimum_hold_at_once(coordinator, study, case):
    def least():
        request = {**as_json(case.target), "method": "oracle"}
        matrix = study.request("POST", "/completions", "site-0", json=request).json()["matrix"]
        return np.array(matrix)[np.isnan(case.target)].min()

    assert least() < -1
    assert study.request("PATCH", json={"settings": {"lower": -1}}).json()["settings"]["lower"] == -1
    assert least() == -1
    coordinator.admin.update_study(study.name, {"minimum_sites": 6, "lower": None})
    assert "from 6" in problem(study.request("GET", "/representation", "site-0"), 409)
    assert statuses(study) == ["current"] * 5
    detail = coordinator.admin.audit(study.name)[0].detail
    assert detail == "lower: not given (was -1); minimum sites: 6 (was 3)"


@pytest.mark.parametrize(
    ("change", "is_used"),
    [({"transform": "log"}, False), ({"standardize": True}, False), ({"columns": DICTIONARY}, True)],
)
def test_a_change_that_needs_new_summaries_marks_them_until_it_is_undone(
    coordinator, study, case, change, is_used
):
    changed = coordinator.admin.update_study(study.name, change)
    assert {(delivery.status, delivery.used) for delivery in changed.sites} == {("stale", is_used)}
    assert study.request("GET", "/representation").is_success == is_used
    identity = study.client("site-0").identity()
    assert identity.delivery.status == "stale"
    again = replace(case.summaries[0], settings=identity.summary_settings().without_axes())
    assert study.deliver("site-0", again).status == "current"
    coordinator.admin.update_study(study.name, dict.fromkeys(change))
    assert statuses(study)[1:] == ["current"] * 4


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"settings": {"lowr": 0}}, "no setting 'lowr'"),
        ({"settings": {"lower": 9}, "contact": "x"}, "below"),
        ({"settings": {"detect_units": []}}, "detect_units"),
        ({"settings": {"row_labels": ["x", "X"]}}, "twice"),
        ({"name": "other"}, "name"),
    ],
)
def test_a_bad_change_changes_nothing(coordinator, body, words):
    study = coordinator.study(upper=5)
    before = study.request("GET").json()
    assert words in problem(study.request("PATCH", json=body), 422)
    assert study.request("GET").json() == before


def test_the_documented_changes_work(coordinator):
    operation = coordinator.http.get("/openapi.json").json()["paths"]["/v1/studies/{study}"]["patch"]
    study = coordinator.study()
    for example in operation["requestBody"]["content"]["application/json"]["examples"].values():
        changed = study.request("PATCH", json=example["value"]).json()
    assert (changed["settings"]["lower"], list(changed["settings"]["columns"])) == (0, ["sex"])


def test_a_study_settles_on_table_or_matrix_unless_it_is_told(coordinator, case):
    found = subspan.Settings(standardize=True, detect_units=True)
    study = coordinator.study()
    assert study.client("site-1").identity().units is None
    study.deliver("site-0", replace(case.summaries[0], settings=found))
    assert study.client("site-1").identity().summary_settings().without_axes() == found
    outvoted = study.deliver("site-1", case.summaries[1])
    assert (outvoted.status, outvoted.used) == ("stale", False)
    assert coordinator.admin.update_study(study.name, {"standardize": False}).units == "matrix"
    assert statuses(study) == ["stale", "current"]
    assert not coordinator.study(standardize=False).client("north").identity().settings.detect_units


def test_a_summary_made_without_the_dictionary_is_used_and_its_site_told(coordinator, case):
    delivery = coordinator.study(columns=DICTIONARY).deliver("north", case.summaries[0])
    assert (delivery.status, delivery.used) == ("stale", True)
    assert "dictionary" in delivery.reason


def test_release_1_is_answered_in_its_shapes_or_told_to_upgrade(coordinator, study):
    settings = study.request("GET", "", "site-0", RELEASE_1).json()["settings"]
    assert not settings.keys() & {"columns", "detect_units"}
    for headers, wanted in ((RELEASE_1, 1), ({}, 1), ({"Subspan-Format": "2"}, 2)):
        assert format_of(study.request("GET", "/representation", "site-0", headers).content) == wanted
    coordinator.admin.update_study(study.name, {"columns": DICTIONARY})
    for path in ("", "/representation"):
        assert "Upgrade" in problem(study.request("GET", path, "site-0", RELEASE_1), 400)
    assert coordinator.http.get("/v1/studies", headers=RELEASE_1).is_success


def test_administrators_act_under_their_names(coordinator, study):
    name = f"{study.name} office"
    named = coordinator.client(coordinator.admin.add_admin(name).token)
    named.withdraw_summary(study.name, "site-4")
    entry = coordinator.admin.audit(study.name)[0]
    assert (entry.actor, entry.action) == (name, "summary.removed")
    assert "site-4" not in named.representation(study.name).sites
    for refused, words in (
        (lambda: named.add_admin(name), "already"),
        (lambda: named.revoke_admin("admin"), "first"),
    ):
        with pytest.raises(RefusedError, match=words):
            refused()
    coordinator.admin.revoke_admin(name)
    with pytest.raises(RefusedError, match="revoked"):
        named.studies()
    assert [(entry.action, entry.detail) for entry in coordinator.admin.audit(None, limit=2)] == [
        ("admin.revoked", name),
        ("admin.added", f"admin {name}"),
    ]
