"""Data that grows, a study that changes, and what a standing approval does and does not cover."""

import pytest

from tests.source_node.harness import NodeProcess, access, days, held, table, write
from tests.support.commands import run
from tests.support.processes import wait_until

PRIVATE = ("--sides", "columns", "--rank", 2, "--header", "--label-column", "--delta", 1e-6, "--epsilon", 1)


@pytest.fixture
def study(coordinator):
    return coordinator.study()


@pytest.fixture
def data(tmp_path):
    return write(tmp_path / "readings.csv", days(30))


@pytest.fixture
def node(study, data):
    def once(*flags, status=0, to=study):
        return run("node", data, "--once", *flags, status=status, **access(to))

    return once


def change(study, **settings):
    study.coordinator.admin.update_study(study.name, settings)


def standing_of(study):
    return study.client("north").identity().delivery.status


def test_a_running_node_notices_new_days_and_a_broken_file_and_sends_only_when_allowed(study, data):
    with NodeProcess(data, access(study), "--every", 0.1) as node:
        first = node.reaches("delivered")["disclosure"]["digest"]
        write(data, days(60))
        # Nobody reads its page here, so it is the node's own clock that finds the change.
        node.wait_for(r"30 new days \(2024-01-31 to 2024-02-29\)")
        assert node.reaches("changed")["fit"]["fits"]
        assert held(study) == first

        data.write_text(days(60).to_csv().replace("\n2024-01-09,", "\n2024-01-09,x"))
        blocked = node.reaches("blocked")
        assert ("2024-01-09" in blocked["problem"], blocked["disclosure"]) == (True, None)
        assert node.request("GET", "/readyz").status_code == 200

        write(data, days(30))
        assert node.reaches("delivered")["problem"] is None
        assert node.press("/give-standing").status_code == 303
        write(data, days(60))
        wait_until(lambda: held(study) != first, "the grown summary")
        assert node.computations == 2

        change(study, transform="log")
        wait_until(lambda: standing_of(study) == "current", "a summary of the logarithms")
        assert "transform log" in str(node.reaches("delivered")["disclosure"])

        last = held(study)
        node.press("/end-standing")
        write(data, days(61))
        assert node.reaches("changed")["changes"]["others"][0] == "1 new day ('2024-03-01')"
        assert held(study) == last


def test_a_standing_approval_is_kept_until_it_is_ended_or_its_terms_change(node, study, data):
    node("--standing")
    for count, flags, status, is_sent in (
        (40, (), 0, True),
        (50, ("--max-rank", 9), 1, False),
        (50, (), 0, True),
        (60, ("--no-standing",), 0, False),
        (60, (), 0, False),
    ):
        before = held(study)
        write(data, days(count))
        node(*flags, status=status)
        assert (held(study) != before) == is_sent, (count, flags)


def test_a_dry_run_gives_no_standing_approval(node, study, data):
    node()
    first = held(study)
    node("--dry-run", "--standing")
    write(data, days(40))
    node()
    assert held(study) == first


@pytest.mark.parametrize(
    ("later", "words"),
    [
        (days(40)[5:], "LESS than the last one: it lacks 5 days (2024-01-01 to 2024-01-05)"),
        (days(30).mask(days(30) > days(30).stack().quantile(0.9)), "540 values in place of 600"),
        (days(31).rename(index={"2024-01-31": "Ann Lee"}), "More would leave than before: 1 new"),
    ],
    ids=["days lost", "values lost", "a label of another kind"],
)
def test_a_standing_approval_leaves_these_to_the_steward(node, study, data, later, words):
    node("--standing")
    first = held(study)
    write(data, later)
    assert words in node(status=1).stderr
    assert held(study) == first
    assert words in node("--resend").stderr
    assert held(study) != first


def test_a_standing_approval_does_not_undo_a_withdrawal(node, study, data):
    node("--standing")
    run("withdraw", **access(study))
    write(data, days(40))
    node("--standing", status=1)
    assert held(study) is None


def test_under_privacy_a_standing_approval_needs_a_budget_and_stops_at_it(node, study, data):
    assert "--budget" in node("--standing", *PRIVATE, status=1).stderr
    flags = ("--standing", "--json", "--budget", 2, *PRIVATE)
    for count in (30, 40):
        write(data, days(count))
        spent = node(*flags).json["spending"]["epsilon"]
    assert spent == 2
    last = held(study)
    write(data, days(50))
    assert "past the budget of 2" in node(*flags, status=1).stderr
    assert held(study) == last


def test_a_study_cannot_widen_what_leaves_without_the_steward(coordinator, node):
    study = coordinator.study(sides="columns")
    node("--standing", to=study)
    first = held(study)
    change(study, sides="both")
    for flags in ((), ("--resend",)):
        asked = node("--json", *flags, to=study, status=1)
        assert "More would leave than before: a subspace of the rows, with 30 labels" in asked.stderr
        assert held(study) == first
    node("--approve", asked.json["disclosure"]["digest"], to=study)
    assert standing_of(study) == "current"


def test_a_stale_summary_is_made_anew_and_waits(node, study):
    node()
    first = held(study)
    change(study, transform="log")
    assert "the study's transform is now log" in node().stderr
    assert (held(study), standing_of(study)) == (first, "stale")


def test_settings_that_give_the_same_summary_need_no_steward(node, study):
    node()
    first = held(study)
    change(study, column_count=20)
    assert standing_of(study) == "stale"
    node()
    assert (held(study), standing_of(study)) == (first, "current")


def test_bounds_and_the_other_sites_arrival_draw_no_new_noise(node, study, tmp_path):
    node(*PRIVATE)
    change(study, lower=0, minimum_sites=2)
    run(
        "node",
        write(tmp_path / "b.csv", days(30, 1)),
        "--once",
        "--sides",
        "columns",
        **access(study, "south"),
    )
    again = node("--json", *PRIVATE).json
    assert (again["phase"], again["spending"]["releases"]) == ("delivered", 1)


def test_a_dry_run_says_whether_it_would_fit_and_a_study_rolls_over(study, tmp_path):
    def node(site, frame, *flags):
        return run("node", write(tmp_path / f"{site}.csv", frame), *flags, "--json", **access(study, site))

    sites = ("north", "south", "east")
    for seed, site in enumerate(sites):
        node(site, days(30, seed), "--once")
    assert node("west", days(30, 3), "--dry-run").json["fit"]["fits"]
    assert "transposed" in node("west", days(30, 3).T, "--dry-run").json["fit"]["reason"]
    assert node("west", table(), "--dry-run").json["fit"]["fits"] is False

    sent = [node(site, days(30, k, "2024-07-01"), "--once", "--resend") for k, site in enumerate(sites)]
    assert [each.json["delivery"]["status"] for each in sent] == ["misfit", "current", "current"]
    assert sent[0].json["delivery"]["reason"] in sent[0].stderr
    assert study.client("north").representation(study.name).rows.labels[0] == "2024-07-01"
