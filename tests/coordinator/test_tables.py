"""Clinics' tables over REST: text columns, identifiers, limits, a dictionary and draws."""

import io
import json
import zipfile
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest

import subspan
from tests.source_node.harness import NodeProcess, Relay, access, running
from tests.support.federation import problem

PAINS = ["none", "dull", "sharp"]


def clinic(seed, patients=150):
    """Measurements in their own units and kinds, which follow two hidden traits."""
    random = np.random.default_rng(seed)
    size, illness = random.normal(size=(2, patients))

    def noisy(trait):
        return trait + 0.3 * random.normal(size=patients)

    return pd.DataFrame(
        {
            "patient_id": [f"MRN-{seed}{number:04}" for number in range(patients)],
            "height": (1.7 + 0.08 * noisy(size)).round(2),
            "weight": (76 + 11 * noisy(size)).round(1),
            "sex": np.where(noisy(size) > 0, "m", "f"),
            "pressure": (130 + 15 * noisy(illness)).round(),
            "crp": np.exp(1 + 0.5 * noisy(illness)).round(2),
            "smoker": np.where(noisy(illness) > 0.3, "yes", "no"),
            "pain": np.array(PAINS)[np.digitize(noisy(illness), [-0.5, 0.5])],
        }
    )


TRUTH = clinic(9, 80)
GAPS = pd.DataFrame(np.random.default_rng(0).random(TRUTH.shape) < 0.2, columns=TRUTH.columns)
GAPS["patient_id"] = False
TARGET = TRUTH.mask(GAPS)


@pytest.fixture(scope="module")
def study(coordinator, tmp_path_factory):
    """Four real nodes deliver from CSV files, with no setting. The last is the target's own."""
    study = coordinator.study()
    with ExitStack() as stack:
        nodes = []
        for site, table in {"north": clinic(1), "south": clinic(2), "east": clinic(3), "own": TARGET}.items():
            table.to_csv(path := tmp_path_factory.mktemp(site) / "patients.csv", index=False)
            nodes.append(stack.enter_context(NodeProcess(path, access(study, site), "--once")))
        for node in nodes:
            assert node.wait() == 0, node.stderr
    return study


def upload(study, table=TARGET, dictionary=None, **fields):
    files = {"file": ("patients.csv", table.to_csv(index=False).encode())}
    files |= {"dictionary": ("dictionary.csv", dictionary)} if dictionary else {}
    return study.request("POST", "/completions", "own", files=files, data=fields)


def assert_completes(filled):
    pd.testing.assert_frame_equal(filled.mask(GAPS), TARGET, check_dtype=False)
    for name in ("sex", "smoker", "pain"):
        assert set(filled[name]) == set(TRUTH[name])
    assert filled.notna().all(axis=None)


def test_a_member_s_file_comes_back_with_its_text_columns_filled(study):
    response = upload(study)
    assert_completes(filled := pd.read_csv(io.BytesIO(response.content)))
    for name in ("sex", "smoker"):
        assert (filled[name] == TRUTH[name])[GAPS[name]].mean() > 0.7
    assert (filled.weight - TRUTH.weight)[GAPS.weight].std() < 0.8 * TRUTH.weight.std()
    others = study.client("own").representation(study.name)
    assert (others.without, response.headers["Subspan-Representation"]) == ("own", others.version)


def test_draws_come_as_a_zip_of_files_that_differ_in_the_gaps_alone(study):
    with zipfile.ZipFile(io.BytesIO(upload(study, draws="3").content)) as archive:
        copies = [pd.read_csv(archive.open(name)) for name in archive.namelist()]
    assert len(copies) == 3
    for copy in copies:
        assert_completes(copy)
    assert (copies[0].weight != copies[1].weight)[GAPS.weight].mean() > 0.8


def test_a_dictionary_and_ignored_columns_come_with_the_file(study):
    dictionary = b"name,kind,levels,lower\npain,ordinal,none|dull|sharp,\nweight,,,75\n"
    answer = upload(study, dictionary=dictionary, ignore="height", answer="json").json()
    kinds = {column["name"]: column["kind"] for column in answer["report"]["columns"]}
    assert (kinds["pain"], kinds["sex"], kinds["height"]) == ("ordinal", "binary", "carried")
    weights = pd.DataFrame(answer["matrix"], columns=answer["column_labels"]).weight
    assert weights[GAPS.weight].min() == 75


def as_json(table, **fields):
    rows = json.loads(table.to_json(orient="values"))
    return {"matrix": rows, "column_labels": list(table.columns), **fields}


def test_json_holds_text_booleans_and_limits(study):
    table = TARGET.astype(object).assign(smoker=TARGET.smoker.map({"yes": True, "no": False}))
    table.loc[0, "crp"] = "<0.5"
    answer = study.request("POST", "/completions", "own", json=as_json(table, level=0.9, draws=2)).json()
    for rows in (answer["matrix"], *answer["draws"]):
        filled = pd.DataFrame(rows, columns=answer["column_labels"])
        if rows is not answer["matrix"]:
            assert 0 < filled.loc[0, "crp"] < 0.5
            filled = filled.astype({"crp": object})
            filled.loc[0, "crp"] = "<0.5"
        assert ((filled == table) | table.isna()).all(axis=None)
        assert filled.notna().all(axis=None)
        assert (set(map(type, filled.smoker)), set(filled.pain)) == ({bool}, set(PAINS))
    lower, upper = (np.array([row[2] for row in answer[end]]) for end in ("lower", "upper"))
    assert ((lower < TRUTH.weight) & (TRUTH.weight < upper))[GAPS.weight].mean() > 0.7

    table.loc[3, "weight"] = "7o.5"
    assert "'7o.5' in row 3, column 'weight'" in problem(
        study.request("POST", "/completions", json=as_json(table)), 422
    )


@pytest.mark.parametrize("table", [TARGET, TARGET.set_index("patient_id")], ids=["column", "index"])
def test_the_client_s_answer_is_like_a_local_result_and_no_identifier_leaves(study, table, tmp_path):
    with (
        running(Relay(study.coordinator.url)) as relay,
        subspan.Client(relay.url, study.token("own")) as client,
    ):
        remote = client.complete(study.name, table, draws=2)
        local = subspan.complete(table, client.representation(study.name))
    sent = b"".join(relay.streams)
    assert b"sharp" in sent
    assert b"MRN" not in sent
    pairs = [(remote.filled, local.filled), (remote.estimate, local.estimate)]
    pairs += [
        *zip(remote.interval(), local.interval(), strict=True),
        *zip(remote.draws(), local.draws(2), strict=True),
    ]
    for ours, theirs in pairs:
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-6)
    kinds = [
        [(each.name, each.kind, each.gaps) for each in result.report.columns] for result in (remote, local)
    ]
    assert kinds[0] == kinds[1]
    assert len(repr(remote)) < 100
    with pytest.raises(subspan.InputError, match=r"level=0\.5"):
        remote.interval(0.5)
    for name, result in {"remote": remote, "local": local}.items():
        subspan.write(result, tmp_path / f"{name}.csv")
    assert (tmp_path / "remote.csv").read_text() == (tmp_path / "local.csv").read_text()


def test_a_stored_table_grows_by_a_row_that_shows_one_level_of_each_column(study):
    client, table = study.client("own"), TARGET.set_index("patient_id")
    client.add_observations(study.name, "t", table[:-1])
    client.add_observations(study.name, "t", TRUTH.set_index("patient_id")[-1:])
    assert client.set_observation(study.name, "t", table.index[0], "pain", "sharp").added == 1
    filled = client.completion(study.name, "t").filled
    assert list(filled.columns) == list(table.columns)
    assert filled.loc[table.index[-1]].tolist() == TRUTH.iloc[-1, 1:].tolist()
    assert (filled.pain.iloc[0], set(filled.pain), set(filled.sex)) == ("sharp", set(PAINS), {"f", "m"})

    assert (
        "'shrap' is a new level"
        in client.set_observation(study.name, "t", table.index[0], "pain", "shrap").warnings[0]
    )

    release_1 = {"Subspan-Protocol": "1"}
    assert "Upgrade" in problem(study.request("GET", "/targets/t/completion", "own", release_1), 400)


def test_release_1_gets_numbers_for_a_column_that_stays_empty(study):
    table = TARGET[["height", "weight", "pressure", "crp"]].assign(crp=np.nan)
    old, new = (
        study.request("POST", "/completions", headers=headers, json=as_json(table)).json()["matrix"][0][3]
        for headers in ({"Subspan-Protocol": "1"}, {})
    )
    assert (np.isnan(old), new) == (True, None)


def test_a_panel_is_filled_within_each_unit_though_the_units_names_stay_at_home(study):
    people, random = (
        clinic(4, 12).set_index("patient_id")[["height", "weight", "pressure"]],
        np.random.default_rng(0),
    )
    visits = pd.concat(
        {visit: people * random.normal(1, 0.002, people.shape) for visit in range(5)}, names=["visit"]
    )
    truth = visits.swaplevel().sort_index()
    panel = truth.mask(random.random(truth.shape) < 0.25)
    with (
        running(Relay(study.coordinator.url)) as relay,
        subspan.Client(relay.url, study.token("own")) as client,
    ):
        filled = client.complete(study.name, panel).filled
    assert b"MRN" not in b"".join(relay.streams)
    assert ((filled - truth)[panel.isna()].std() < 0.3 * truth.std()).all()
