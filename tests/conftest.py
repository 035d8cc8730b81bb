import pytest
from hypothesis import HealthCheck, settings
from studies import LALONDE_COVARIATES

from ednm_dsl import Study, datasets

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def through_cvxpy(monkeypatch):
    """Sends sums and side constraints to the whole program, as `&` and custom balls go."""
    monkeypatch.setattr("ednm_dsl.compilers.search.routes.is_within_reach", lambda _: False)


@pytest.fixture(scope="session")
def nsw():
    return Study(datasets.lalonde("nsw"), "treat", LALONDE_COVARIATES)


@pytest.fixture(scope="session")
def cps():
    return Study(datasets.lalonde("cps"), "treat", LALONDE_COVARIATES)
