from functools import partial

import numpy as np
import pandas as pd
import pytest

import subspan
from tests.support.commands import run


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """A small federation as CSV files, with each site's summary and their representation."""
    folder = tmp_path_factory.mktemp("files")
    random = np.random.default_rng(0)
    rows, columns = random.normal(size=(30, 2)), random.normal(size=(20, 2))

    def site():
        turn = np.linalg.qr(random.normal(size=(2, 2)))[0]
        values = rows @ turn @ columns.T + random.normal(0, 0.05, (30, 20))
        return pd.DataFrame(values.round(3), [f"r{i}" for i in range(30)], [f"c{j}" for j in range(20)])

    (folder / "sites").mkdir()
    for name in "abc":
        site().to_csv(folder / "sites" / f"{name}.csv")
        run("summarize", folder / "sites" / f"{name}.csv", "-o", folder / f"{name}.summary")
    run("integrate", *sorted(folder.glob("*.summary")), "-o", folder / "merged")
    truth = site()
    truth.to_csv(folder / "truth.csv")
    truth.where(random.random(truth.shape) < 0.15).to_csv(folder / "target.csv")
    return folder


@pytest.fixture
def study(coordinator, files):
    return coordinator.study(map(subspan.load, sorted(files.glob("*.summary"))))


@pytest.fixture
def admin(coordinator):
    return partial(run, url=coordinator.url, admin_token=coordinator.admin_token)


@pytest.fixture
def member(coordinator, study):
    return partial(run, url=coordinator.url, token=study.token("analyst", "analyst"))
