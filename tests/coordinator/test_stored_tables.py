"""A stored table keeps its patients apart, and is completed exactly as the same table is when uploaded."""

import base64
import io
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import subspan
from tests.coordinator.test_pages import form_session
from tests.support.clinics import patients, with_gaps
from tests.support.federation import problem


def table(seed, count):
    frame = with_gaps(patients(seed, count).round(2), seed)
    frame.insert(0, "patient", [f"T{seed}{number:03}" for number in range(count)])
    return frame


FIRST, SECOND = table(0, 30), table(1, 20)


@pytest.fixture(scope="module")
def study(coordinator):
    return coordinator.study([subspan.summarize(patients(seed, 120), sides="columns") for seed in (5, 6, 7)])


def store(study, name, frame, **fields):
    files = {"file": ("ward.csv", frame.to_csv(index=False).encode())}
    return study.request("POST", f"/targets/{name}/observations", files=files, data=fields)


def downloaded(study, name):
    """Complete a stored target on its page, and return the result's name and content."""
    http, csrf = form_session(study.coordinator, study.coordinator.admin_token)
    page = http.post(
        f"/studies/{study.name}/targets/{name}/completion", data={"csrf": csrf, "method": "fast"}
    )
    filename, content = re.search(r'download="([^"]*)" href="data:[^,]*,([^"]*)"', page.text).groups()
    return filename, base64.b64decode(content)


def test_rows_without_identifiers_are_appended_or_refused(study):
    anonymous = [frame.drop(columns="patient") for frame in (FIRST, SECOND)]
    assert [store(study, "anonymous", frame).json()["repeats"] for frame in anonymous] == [0, 0]
    study.coordinator.admin.add_observations(study.name, "anonymous", anonymous[1])
    filled = study.coordinator.admin.completion(study.name, "anonymous", "fast").filled
    ages = pd.concat([*anonymous, anonymous[1]]).age.to_numpy()
    assert np.array_equal(filled.age.to_numpy(float)[~np.isnan(ages)], ages[~np.isnan(ages)])
    assert "no identifiers" in problem(store(study, "anonymous", anonymous[0], replace="true"), 422)
    assert "cannot be matched" in problem(store(study, "anonymous", FIRST), 422)

    numbered = [frame.assign(patient=range(1, len(frame) + 1)) for frame in (FIRST, SECOND)]
    assert store(study, "numbered", numbered[0]).is_success
    assert "numbered 1 to 20" in problem(store(study, "numbered", numbered[1]), 422)


def test_a_file_of_another_study_or_a_photo_is_refused(study):
    other = FIRST.rename(columns=lambda name: name if name == "patient" else f"old {name}")
    assert "not those of the study" in problem(store(study, "other", other), 422)
    for mode in ("RGB", "L"):
        pixels = np.random.default_rng(0).integers(0, 255, (8, 9, 3), np.uint8)
        Image.fromarray(pixels).convert(mode).save(photo := io.BytesIO(), "PNG")
        for path in ("/targets/other/observations", "/completions"):
            sent = study.request("POST", path, files={"file": ("photo.png", photo.getvalue())})
            assert "The file is an image" in problem(sent, 422)
    assert study.request("GET", "/targets/other/observations").status_code == 404


def test_identifiers_that_look_like_times_are_not_taken_for_a_series(study):
    client, frame = study.coordinator.admin, FIRST.set_index("patient")
    client.add_observations(study.name, "frame", frame)
    stored = client.completion(study.name, "frame", "fast").filled
    uploaded = client.complete(study.name, frame, "fast").filled
    assert np.allclose(stored.weight.to_numpy(float), uploaded.weight.to_numpy(float))


WHOLE = pd.concat([FIRST, SECOND]).assign(note=[f"seen by the nurse on duty {k}" for k in range(50)])
LAYOUTS = {
    "first.csv": WHOLE,
    "first.xlsx": WHOLE,
    "first.parquet": WHOLE,
    "third.csv": WHOLE[["age", "height", "patient", "weight", "sex", "ward"]],
    "repeated.csv": WHOLE.assign(patient=[f"P{k if k % 30 != 1 else k - 1:03}" for k in range(50)]),
    "panel.csv": WHOLE.assign(
        patient=[f"P{k // 5}" for k in range(50)], visit=[f"2024-0{k % 5 + 1}-01" for k in range(50)]
    )[["patient", "visit", "weight", "pressure", "hba1c"]],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_files_that_are_stored_give_the_same_file_as_one_upload(study, name):
    kind = {"xlsx": "excel"}.get(extension := name.rpartition(".")[2], extension)
    dictionary = ("d.csv", b"name,lower,upper\nweight,0,120\n")

    def file(frame):
        getattr(frame, f"to_{kind}")(content := io.BytesIO(), index=False)
        return {"file": (name, content.getvalue()), "dictionary": dictionary}

    for part in (LAYOUTS[name][:30], LAYOUTS[name][30:]):
        sent = study.request("POST", f"/targets/{name}/observations", files=file(part))
        assert sent.is_success, sent.text
    uploaded = study.request("POST", "/completions", files=file(LAYOUTS[name]), data={"method": "fast"})
    filename, content = downloaded(study, name)
    assert filename.endswith(extension)
    read = getattr(pd, f"read_{kind}")
    stored = read(io.BytesIO(content))
    stored = stored.reset_index() if stored.index.name else stored  # Parquet marks the labels as an index.
    pd.testing.assert_frame_equal(stored, read(io.BytesIO(uploaded.content)), check_dtype=False)


def test_a_file_may_use_the_dictionary_s_aliases_and_keeps_its_dialect(study):
    renamed = FIRST.rename(columns=lambda name: name if name == "patient" else f"local {name}")
    lines = "".join(f"{name},local {name}\n" for name in FIRST.columns[1:])
    text = renamed.to_csv(sep=";", decimal=",")
    files = {"file": ("a.csv", text), "dictionary": ("d.csv", f"name,aliases\n{lines}")}
    assert study.request("POST", "/targets/aliases/observations", files=files).is_success
    assert downloaded(study, "aliases")[1].decode().splitlines()[0] == text.splitlines()[0]
