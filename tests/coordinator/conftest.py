import pytest

from tests.support.planted import planted


@pytest.fixture(scope="session")
def case():
    return planted(0)


@pytest.fixture
def study(coordinator, case):
    """A study to which every site of the case has delivered."""
    return coordinator.study(case.summaries)
