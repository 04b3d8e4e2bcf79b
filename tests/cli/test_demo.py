import json
import os
import shutil
import signal

import httpx
import numpy as np
import pytest
from PIL import Image

from subspan_cli.demo.case import read_case
from subspan_cli.example_data import UNRELATED
from tests.support.commands import run, table
from tests.support.processes import SUBSPAN, Process, is_gone, wait_until


def demo(folder, *flags, **variables):
    (folder / "scratch").mkdir()
    return Process([*SUBSPAN, "demo", *flags], {"TMPDIR": folder / "scratch", **variables}, cwd=folder)


def test_the_demo_leaves_out_the_unrelated_sites_and_beats_going_alone(tmp_path):
    # Settings meant for a real federation must not reach the demo's processes.
    with demo(tmp_path, "--json", SUBSPAN_DATABASE_URL="not a URL", SUBSPAN_SIDES="rows") as process:
        assert process.wait() == 0, process.stderr
        findings = json.loads(process.stdout)
        with pytest.raises(ProcessLookupError):
            os.killpg(process.popen.pid, 0)
    sides = findings["study"]["representation"]["sides"]
    assert sides.keys() == {"rows", "columns"}
    for side in sides.values():
        assert {site["site"] for site in side["sites"] if not site["selected"]} == set(UNRELATED[:2])
    assert findings["error"] < 0.5 * findings["error_alone"]
    assert Image.open(tmp_path / "subspan-demo.png").format == "PNG"
    assert not list((tmp_path / "scratch").iterdir())


def test_serving_on_given_data_until_sigterm(files, tmp_path):
    with demo(tmp_path, "--data", files, "--serve") as process:
        url, token = process.wait_for(r"Open (\S+) and sign in with the token (\S+)\n").groups()
        page = process.wait_for(r"own page: (\S+)\n")[1]
        with httpx.Client(trust_env=False, follow_redirects=True) as web:
            study = web.get(f"{url}/v1/studies/demo", headers={"Authorization": f"Bearer {token}"}).json()
            assert web.get(url).is_success
            assert web.get(page).is_success
        assert len(study["sites"]) == 3
        for site in study["sites"]:
            process.wait_for(rf"\n{site['site']} +{site['size']:,} +kept +kept")
        assert float(process.wait_for(r"with help: (\S+)")[1]) < float(process.wait_for(r"alone: +(\S+)")[1])
        children = process.children()
        assert process.stop() == 128 + signal.SIGTERM
        assert all(map(is_gone, children))
    assert not list((tmp_path / "scratch").iterdir())


def test_ctrl_c_midway_leaves_nothing_behind(tmp_path):
    with demo(tmp_path) as process:
        wait_until(lambda: len(process.children()) >= 3, "the first node")
        children = process.children()
        os.killpg(process.popen.pid, signal.SIGINT)
        assert process.wait() == 128 + signal.SIGINT
        assert all(map(is_gone, children))
        assert "Traceback" not in process.stderr
    assert [path.name for path in tmp_path.rglob("*")] == ["scratch"]


def test_a_site_with_a_bad_file_stops_the_demo_with_its_reason(files, tmp_path):
    data = shutil.copytree(files, tmp_path / "data")
    (data / "sites" / "a.csv").write_text(",c0,c1\nr0,1,2\nr1,3,oops\nr2,5,6\n")
    output = run("demo", "--data", data, "--picture", tmp_path / "picture.png", status=1)
    assert "The node a stopped" in output.stderr
    assert "oops" in output.stderr


@pytest.mark.parametrize(
    ("absent", "words"),
    [("sites", "no folder"), ("sites/a.csv", "holds 2 sites"), ("target.csv", "no target")],
)
def test_an_incomplete_folder_is_explained(files, tmp_path, absent, words):
    data = shutil.copytree(files, tmp_path / "data")
    (data / absent).rename(tmp_path / "elsewhere")
    assert words in run("demo", "--data", data, status=1).stderr


def test_the_error_is_on_hidden_cells_by_label(files, tmp_path):
    data = shutil.copytree(files, tmp_path / "data")
    truth, target = table(data / "truth.csv"), table(data / "target.csv")
    truth.iloc[:0:-1, ::-1].to_csv(data / "truth.csv")
    filled = (truth + 3).where(target.isna(), 1000).to_numpy(copy=True)
    filled[0] = np.inf
    assert read_case(data).hidden_error(filled) == pytest.approx(3)
    (data / "truth.csv").unlink()
    assert read_case(data).hidden_error(filled) is None
