"""New stations, forecasts, and intervals that follow the turbulence."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import subspan


def persistent(rng, shape, kept=0.9):
    values = rng.standard_normal(shape)
    for t in range(1, len(values)):
        values[t] += kept * values[t - 1]
    return values


def hourly(days=21, seed=0):
    times = pd.date_range("2024-05-01", periods=24 * days, freq="h", name="time")
    noise, wave = (
        persistent(np.random.default_rng(seed), (len(times), 2), 0.7),
        np.sin(times.hour / 24 * 2 * np.pi),
    )
    return pd.DataFrame({"load": 50 + 10 * wave + noise[:, 0], "flow": 5 - wave + 0.1 * noise[:, 1]}, times)


def network(stations):
    rng, times = np.random.default_rng(1), pd.date_range("2024-05-01", periods=400, freq="h", name="time")
    weather = persistent(rng, (400, 2), 0.98) * [1, 10] + [15, 1000]
    frames = {
        name: pd.DataFrame(weather + k + persistent(rng, (400, 2), 0.5) * [0.3, 2], times, ["temp", "level"])
        for k, name in enumerate(stations)
    }
    return pd.concat(frames, names=["station"])


def rms(frame):
    return np.sqrt((frame**2).mean())


def covered(result, truth):
    lower, upper = result.interval()
    return (lower <= truth) & (truth <= upper)


def test_a_new_station_beats_a_copy_of_its_neighbour_and_knows_its_error():
    truth = network("ABC")
    data = truth.copy()
    data.iloc[:300] = np.nan
    result = subspan.complete(data)
    errors = rms((result.filled - truth).iloc[:300])
    assert (errors < rms(truth.loc["B"] - truth.loc["A"])).all()
    assert 0.88 < covered(result, truth).iloc[:300].mean(axis=None) < 0.995
    assert [column.error for column in result.report.columns] == pytest.approx(errors.tolist(), rel=0.25)
    assert not any("guess" in warning for warning in result.report.warnings)
    assert (rms((result.draws(1)[0] - truth).iloc[:300]) < 2 * errors).all()


def test_the_error_is_a_guess_if_no_station_can_stand_in():
    truth = network("AB")
    data = truth.copy()
    data.iloc[:300] = np.nan
    result = subspan.complete(data)
    assert rms(result.filled - truth)["temp"] < 0.5
    assert any("is a guess" in warning for warning in result.report.warnings)


def test_a_forecast_follows_the_cycle_and_leaves_the_past_as_it_was():
    truth = hourly()
    data = truth.iloc[:-24].copy()
    data.iloc[100:105, 0] = np.nan
    result = subspan.complete(data, horizon=24)
    assert result.filled.index.equals(truth.index)
    pd.testing.assert_frame_equal(result.filled.iloc[:-24], subspan.complete(data).filled)
    assert (result.flags.iloc[-24:] == "forecast").all(axis=None)
    assert not (result.flags.iloc[:-24] == "forecast").any(axis=None)
    assert rms((result.filled - truth).iloc[-24:])["load"] < 2
    assert covered(result, truth).iloc[-24:].mean(axis=None) > 0.85
    first, *_, last = result.report.forecast
    assert (first.lead, last.lead) == (1, 24)
    assert first.columns["load"] == pytest.approx(1, rel=0.2)
    assert last.columns["load"] == pytest.approx(1.4, rel=0.25)
    assert "24 ahead" in str(result.report)
    assert result.report.warnings == []
    total = result.contrast(np.arange(len(truth)) >= len(data), [1, 0])
    assert total.lower < truth["load"].iloc[-24:].sum() < total.upper
    assert rms((result.draws(1)[0] - truth).iloc[-24:])["load"] < 4


def test_a_meter_is_forecast_to_go_on_rising():
    data = hourly(6).assign(total=lambda frame: frame["load"].cumsum())
    steps = subspan.complete(data, horizon=12).filled["total"].diff().iloc[-12:]
    assert steps.between(35, 65).all()


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-31", periods=43, freq="ME"),
        pd.bdate_range("2024-01-03", periods=43),
        pd.date_range("2024-02-19", periods=43, tz="Europe/Paris"),
        pd.period_range("2010Q1", periods=43, freq="Q"),
        pd.period_range("2010-07", periods=43, freq="M").astype(str),
        pd.date_range("2024-01-21", periods=43).strftime("%d/%m/%Y"),
        pd.Index(range(1950, 2036, 2), name="year"),
        pd.Index([f"day {k}" for k in range(43)]),
        pd.RangeIndex(43),
    ],
    ids=lambda times: str(times[0]),
)
def test_times_continue_in_their_own_form(times):
    series = pd.Series(hourly()["load"].to_numpy()[:40], times[:40])
    assert list(subspan.complete(series, horizon=3).filled.index) == list(times)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_a_panel_in_columns_gets_its_units_and_times(kind):
    table = network("AB").groupby("station").head(40).reset_index()
    filled = subspan.complete(kind(table), horizon=2).filled
    assert list(filled["station"])[-4:] == ["A", "A", "B", "B"]
    assert [time.hour for time in list(filled["time"])[-4:]] == [16, 17, 16, 17]
    assert np.isfinite(np.asarray(filled["temp"])).all()


@pytest.mark.parametrize(
    ("fields", "last"),
    [
        ({"time": "%Y-%m-%dT%H:%M"}, "2024-05-04T01:00,"),
        ({"date": "%d.%m.%Y", "time": "%H:%M"}, "04.05.2024,01:00,"),
        ({"year": "%Y", "month": "%m", "day": "%d", "hour": "%H"}, "2024,05,04,01,"),
    ],
)
def test_a_file_gets_lines_in_its_own_style(tmp_path, fields, last):
    data = hourly(3).round(2)
    times = pd.DataFrame({name: data.index.strftime(form) for name, form in fields.items()}, data.index)
    times.join(data).to_csv(tmp_path / "log.csv", index=False)
    subspan.write(
        subspan.complete(subspan.read(tmp_path / "log.csv"), horizon=2), tmp_path / "out.csv", flags=True
    )
    written = (tmp_path / "out.csv").read_text()
    assert written.startswith((tmp_path / "log.csv").read_text())
    assert written.splitlines()[-1].startswith(last)
    assert (tmp_path / "out.flags.csv").read_text().splitlines()[-1] == f"{last}forecast,forecast"


@pytest.mark.parametrize(
    ("data", "horizon", "message"),
    [
        (hourly(1), 25, "too short"),
        (hourly(1), -1, "horizon"),
        (hourly(1).T, 1, "along the columns"),
        (
            pd.DataFrame(np.random.default_rng(0).normal([60, 1], [9, 0.1], (50, 2)), columns=["age", "x"]),
            3,
            "no order",
        ),
    ],
)
def test_a_horizon_that_cannot_be_met_is_refused(data, horizon, message):
    with pytest.raises(subspan.InputError, match=message):
        subspan.complete(data, horizon=horizon)


def test_empty_rows_at_the_end_are_pointed_to_the_horizon():
    data = hourly(4)
    data.iloc[-12:] = np.nan
    assert any("horizon=12" in warning for warning in subspan.complete(data).report.warnings)


def test_intervals_cover_both_calm_and_turbulent_stretches():
    rng, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=2400, freq="h")
    is_turbulent = np.arange(2400) // 100 % 4 == 1
    steps = rng.standard_normal((2400, 3)) * np.where(is_turbulent, 4, 1)[:, None]
    truth = pd.DataFrame(steps, times).ewm(alpha=0.1).mean()
    hidden = rng.random(truth.shape) < 0.2
    result = subspan.complete(truth.mask(hidden))
    inside, widths = covered(result, truth).to_numpy(), np.ptp(result.interval(), axis=0)
    turbulent, calm = hidden & is_turbulent[:, None], hidden & ~is_turbulent[:, None]
    # Intervals of one width would cover 80% of the turbulent cells, and all of the calm ones.
    assert 0.87 < inside[turbulent].mean() < 0.98
    assert 0.92 < inside[calm].mean() < 0.98
    assert widths[turbulent].mean() > 2.5 * widths[calm].mean()
