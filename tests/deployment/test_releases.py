"""Sites upgrade at their own pace, so these tests run the code of each earlier release against this one."""

import json
import re
from pathlib import Path

import httpx
import numpy as np
import pytest

import subspan
from tests.source_node.harness import access, admissions, clinic, held, table, write
from tests.support.commands import run
from tests.support.commands import table as read_table
from tests.support.coordinator import Coordinator
from tests.support.processes import SUBSPAN, Process
from tests.support.releases import COMMITS, running_release
from tests.support.surface import public_surface

TARGET = table(7, seen=0.4)


@pytest.fixture(scope="module", params=COMMITS, ids="release-{}".format)
def number(request):
    return request.param


@pytest.fixture(scope="module")
def folder(number, tmp_path_factory):
    folder = tmp_path_factory.mktemp(f"release-{number}")
    for seed, site in enumerate(("north", "south", "east")):
        write(folder / f"{site}.csv", table(seed))
    write(folder / "target.csv", TARGET)
    return folder


@pytest.fixture(scope="module")
def old(number, folder):
    with running_release(number, folder) as release:
        yield release


@pytest.fixture(scope="module")
def admin(coordinator):
    return {"url": coordinator.url, "admin_token": coordinator.admin_token}


@pytest.fixture(scope="module")
def study(coordinator, old, folder):
    """Two sites of the earlier release, and one of this release between them."""
    study = coordinator.study()
    for site, command in (("north", old.run), ("south", run), ("east", old.run)):
        state = folder / f"{site}-state"
        command("node", folder / f"{site}.csv", "--once", "--rank", 2, state=state, **access(study, site))
    return study


def assert_completed(path):
    assert np.std((read_table(path) - table(7)).to_numpy()) < 0.5


def routes(url):
    """Return each method and path of a coordinator, and each parameter that it takes."""
    paths = httpx.get(f"{url}/openapi.json", trust_env=False).raise_for_status().json()["paths"]
    return {
        (method, path, parameter["name"])
        for path, operations in paths.items()
        for method, operation in operations.items()
        for parameter in [{"name": None}, *operation.get("parameters", [])]
    }


def test_its_functions_arguments_commands_and_flags_all_remain(old):
    script = Path(public_surface.__code__.co_filename).read_text()
    released = old.python(f"{script}\nprint(json.dumps(public_surface()))").json
    assert {"subspan.complete(representation)", "subspan node --once"} <= set(released)
    assert sorted(set(released) - set(public_surface())) == []


def test_its_summaries_are_merged_with_this_releases(study):
    sides = study.coordinator.admin.study(study.name).representation.sides
    assert [[site.selected for site in side.sites] for side in sides.values()] == [[True] * 3] * 2


def test_its_commands_complete_an_upload_and_a_stored_target(old, study, folder):
    member, target = access(study), folder / "target.csv"
    assert (
        "helped"
        in old.run("complete", target, "--study", study.name, "-o", folder / "a.csv", **member).stdout
    )
    old.run("target", "add", study.name, "t", target, **member)
    old.run("target", "complete", study.name, "t", "-o", folder / "b.csv", "--method", "oracle", **member)
    assert old.run("target", "list", study.name, "--json", **member).json[0]["name"] == "t"
    old.run("target", "delete", study.name, "t", **member)
    assert_completed(folder / "a.csv")
    assert_completed(folder / "b.csv")


def test_its_client_reads_the_representation_and_an_answer(old, study, folder):
    code = """
import pandas as pd
url, token, study, target = sys.argv[1:]
with subspan.Client(url, token) as client:
    basis = client.representation(study).columns.basis
    report = client.complete(study, pd.read_csv(target, index_col=0)).report
print(json.dumps([(basis @ basis.T).tolist(), report.helped]))
"""
    projector, helped = old.python(code, *access(study).values(), study.name, folder / "target.csv").json
    basis = study.client("north").representation(study.name).columns.basis
    np.testing.assert_allclose(projector, basis @ basis.T, atol=1e-9)
    assert helped


def test_its_commands_administer_a_study(old, admin, study):
    assert "3 of 3 sites kept" in old.run("study", "show", study.name, **admin).stdout
    old.run("study", "create", "of old", "--standardize", "--lower", 0, **admin)
    assert study.coordinator.admin.study("of old").settings.standardize
    assert "of old" in old.run("study", "list", **admin).stdout
    old.run("invite", "of old", "west", **admin)
    for action in ("rotate", "revoke"):
        old.run("token", action, "of old", "west", **admin)
    assert "revoked" in old.run("token", "list", "of old", **admin).stdout
    assert "west" in old.run("audit", "of old", **admin).stdout
    old.run("study", "delete", "of old", **admin)


def test_it_joins_a_study_with_a_dictionary_or_is_told_to_upgrade(old, admin, coordinator, folder):
    settings = subspan.Settings(columns={"assay 1": subspan.Column(lower=-99)})
    summary = subspan.summarize(table(), 2, "columns", settings=settings)
    study = coordinator.study([summary], columns=settings.columns, minimum_sites=1)
    local = ("complete", folder / "target.csv", "--study", study.name, "--local", "-o", folder / "c.csv")
    knows_dictionaries = old.number > 1
    for command in (("node", folder / "north.csv", "--once"), local):
        output = old.run(*command, status=0 if knows_dictionaries else 1, **access(study))
        assert ("Upgrade Subspan" in output.stderr) != knows_dictionaries
    assert (held(study) is not None) == knows_dictionaries
    assert study.name in old.run("study", "list", **admin).stdout


def test_it_is_told_to_upgrade_for_a_dictionary_with_rules(old, coordinator, folder):
    settings = subspan.Settings(columns={"assay 1": subspan.Column(only_if="`assay 2` > -99")})
    summary = subspan.summarize(table(), 2, "columns", settings=settings)
    study = coordinator.study([summary], columns=settings.columns, minimum_sites=1)
    local = ("complete", folder / "target.csv", "--study", study.name, "--local", "-o", folder / "c.csv")
    for command in (("node", folder / "north.csv", "--once"), local):
        assert "Upgrade Subspan" in old.run(*command, status=1, **access(study)).stderr
    assert held(study) is None


def test_an_upgraded_node_keeps_its_delivery_and_then_tells_what_has_changed(study, folder):
    def node():
        flags = ("--once", "--rank", 2, "--json", "--state", folder / "east-state")
        return run("node", folder / "east.csv", *flags, **access(study, "east"))

    first, upgraded = held(study, "east"), node()
    assert (upgraded.json["phase"], upgraded.json["disclosure"]["digest"]) == ("delivered", first)
    assert "Computing" not in upgraded.stderr
    write(folder / "east.csv", table(2)[:25])
    assert "lacks 5 rows" in node().stderr
    assert held(study, "east") == first


def test_it_joins_and_completes_in_a_study_that_asks_for_moments(old, admin, coordinator, folder):
    def numbers(seed):
        return clinic(seed).select_dtypes("number")

    settings = subspan.Settings(share="moments")
    summaries = [subspan.summarize(numbers(seed), sides="columns", settings=settings) for seed in range(3)]
    study = coordinator.study(summaries, share="moments", sides="columns")
    member, site = access(study), write(folder / "clinic.csv", numbers(3))
    old.run("node", site, "--once", "--rank", 1, state=folder / "clinic-state", **member)
    found = coordinator.admin.study(study.name)
    assert ("north", "subspaces", True) in [(one.site, one.share, one.used) for one in found.sites]
    assert found.representation.moments.sites == ["site-0", "site-1", "site-2"]

    target = write(folder / "gaps.csv", numbers(4).assign(weight=lambda f: f.weight.where(f.age % 3 > 0)))
    for place in ([], ["--local"]):
        old.run("complete", target, "--study", study.name, *place, "-o", folder / "d.csv", **member)
        errors = (read_table(folder / "d.csv") - numbers(4)).weight[numbers(4).age % 3 == 0]
        assert np.sqrt(np.mean(errors**2)) < 8
    assert study.name in old.run("study", "show", study.name, **admin).stdout


def test_an_upgraded_node_never_sends_the_dates_that_it_stored_or_had_approved(old, coordinator, folder):
    first, second, data = coordinator.study(), coordinator.study(), write(folder / "ward.csv", admissions())
    flags = ("node", data, "--once", "--json", "--rank", 1, "--state", folder / "ward-state")
    old.run(*flags, **access(first))
    leaked = held(first)
    assert "rows" in first.client("north").identity().delivery.extents

    assert "not this summary's" in run(*flags, "--approve", leaked, status=1, **access(second)).stderr
    assert held(second) is None
    assert "subspan withdraw" in run(*flags, status=1, **access(first)).stderr
    for study in (first, second):
        run(*flags, "--resend", **access(study))
        assert list(study.client("north").identity().delivery.extents) == ["columns"]


def test_its_withdrawal_works(old, coordinator, folder):
    study = coordinator.study([subspan.summarize(table(), 2)])
    old.run("withdraw", **access(study, "site-0"))
    assert held(study, "site-0") is None


def test_its_coordinator_takes_a_node_of_this_release_and_its_state_opens_after_an_upgrade(old, folder):
    state, token = folder / "old-state", "an-old-token"
    command = [*SUBSPAN, "coordinator", "--json", "--port=0", "--workers=1", f"--state={state}"]
    with Process(command, old.variables | {"SUBSPAN_ADMIN_TOKEN": token}) as coordinator:
        coordinator.wait_for(r'"event": "started"')
        url = json.loads(coordinator.stdout)["url"]
        with subspan.Client(url, token) as admin:
            admin.create_study("air")
            site = {"url": url, "token": admin.invite("air", "north").token, "state": folder / "new-state"}
            dry_run = run("node", folder / "north.csv", "--dry-run", **site).stdout
            assert ("too old to say" in dry_run) == (old.number == 1)
            delivery = run("node", folder / "north.csv", "--once", **site).stdout
            digest = re.search(r"Digest: (\w+)", delivery)[1]
            assert admin.studies()[0].sites[0].digest == digest
            old.run("target", "add", "air", "t", folder / "target.csv", url=url, token=site["token"])
        released_routes = routes(url)
        coordinator.stop()

    with Coordinator(state, admin_token=token, workers=1) as upgraded:
        assert released_routes - routes(upgraded.url) == set()
        assert upgraded.admin.studies()[0].sites[0].digest == digest
        stored = run("target", "list", "air", "--json", url=upgraded.url, token=site["token"]).json
        assert [(target["name"], target["observations"]) for target in stored] == [
            ("t", TARGET.count().sum())
        ]
