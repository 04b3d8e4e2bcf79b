import pytest

import subspan
from tests.support import clinics


@pytest.fixture(scope="package")
def training():
    table = clinics.with_gaps(clinics.patients(0, 250), 0, 0.1)
    return table.assign(patient_id=[f"P{number}" for number in range(250)], country="NL", year=2024.0)


@pytest.fixture(scope="package")
def imputer(training):
    return subspan.fit(training)


@pytest.fixture
def truth():
    return clinics.patients(1, 200).assign(patient_id="new", country="NL", year=2024.0)


@pytest.fixture
def rows(truth):
    return clinics.with_gaps(truth, 1).assign(patient_id="new")
