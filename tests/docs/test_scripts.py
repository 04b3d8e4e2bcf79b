"""The scripts of examples/ run, and show what they say that they show."""

import re
import runpy

import pytest

from tests.support.manual import ROOT


@pytest.fixture
def printed_by(tmp_path, monkeypatch, capsys):
    def run(name):
        monkeypatch.chdir(tmp_path)
        runpy.run_path(ROOT / "examples" / f"{name}.py")
        return capsys.readouterr().out

    return run


def test_the_clinics_pooled_interval_holds_the_true_slope(printed_by):
    lower, upper = map(float, re.search(r"interval (\S+) to (\S+)", printed_by("clinics")).groups())
    assert lower < 0.4 < upper < lower + 1


def test_the_trial_finds_the_drugs_effect_over_http(printed_by, tmp_path):
    printed = printed_by("trial")
    lower, upper = map(float, re.search(r"arm\[drug\] .*? (\S+) to (\S+)", printed).groups())
    assert lower < -6 < upper < 0
    assert "4 sites" in printed
    assert (tmp_path / "trial.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["sensor_network", "scans"])
def test_the_sites_help(printed_by, tmp_path, name):
    printed = printed_by(name)
    alone, helped = map(float, re.findall(r"RMSE .*: (\S+)", printed))
    assert "The sites helped" in printed
    assert helped < 0.7 * alone
    if name == "sensor_network":
        assert re.findall(r"(\d+) readings were flagged as (\w+)", printed) == [
            ("3", "outlier"),
            ("40", "stuck"),
        ]
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
