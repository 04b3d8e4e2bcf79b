"""A coordinator forecasts as the library does, for the client, for JSON and for an uploaded file."""

import numpy as np
import pandas as pd
import pytest

import subspan
from tests.common.estimation.test_networks import hourly
from tests.coordinator.test_pages import form_session
from tests.support.federation import problem


@pytest.fixture(scope="module")
def study(coordinator):
    return coordinator.study(
        [subspan.summarize(hourly(4, seed), sides="columns") for seed in (5, 6, 7)], sides="columns"
    )


def test_the_client_gets_a_series_with_its_own_times(study):
    truth = hourly(4)
    result = study.coordinator.admin.complete(study.name, truth.iloc[:-6], horizon=6)
    assert result.filled.index.equals(truth.index)
    assert np.abs(result.filled - truth)["load"].max() < 6
    assert (result.flags.iloc[-6:] == "forecast").all(axis=None)
    assert result.report.forecast[-1].lead == 6


def test_the_client_gets_a_panel_with_its_own_units(study):
    panel = pd.concat({"north": hourly(3), "east": hourly(3, 1) + 100}, names=["station"])
    filled = study.coordinator.admin.complete(study.name, panel, horizon=2).filled.iloc[-4:]
    assert filled.index.get_level_values("station").tolist() == ["north", "north", "east", "east"]
    assert (filled["load"] > 100).tolist() == [False, False, True, True]


def test_an_upload_and_a_stored_target_are_forecast(study):
    files = {"file": ("log.csv", hourly(3).to_csv().encode())}
    answer = study.request("POST", "/completions", files=files, data={"horizon": "2"})
    assert answer.text.splitlines()[-1].startswith("2024-05-04 01:00:00,5")
    assert "too short" in problem(
        study.request("POST", "/completions", files=files, data={"horizon": "99"}), 422
    )
    study.coordinator.admin.add_observations(study.name, "log", hourly(3))
    stored = study.coordinator.admin.completion(study.name, "log", horizon=2, flags=True)
    assert stored.flags.iloc[-3:, 0].tolist() == ["observed", "forecast", "forecast"]


def test_the_page_takes_a_horizon_or_none(study):
    http, csrf = form_session(study.coordinator, study.coordinator.admin_token)
    files = {"file": ("log.csv", hourly(3).to_csv().encode())}
    for horizon in ("2", ""):
        page = http.post(
            f"/studies/{study.name}/complete", data={"csrf": csrf, "horizon": horizon}, files=files
        )
        assert page.status_code == 200
        assert ("2 ahead" in page.text) == bool(horizon)
