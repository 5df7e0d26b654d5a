import pytest
from hypothesis import HealthCheck, settings

import flcm

settings.register_profile(
    "quick", max_examples=15, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def sim():
    return flcm.simulate("goldsmith-schwartz", n_subjects=60, seed=0, n_predictors=6)


@pytest.fixture
def frame(sim):
    return sim.data.copy()


@pytest.fixture(scope="session")
def default_fit(sim):
    return flcm.fit("y ~ . | t", sim.data, id="id")


@pytest.fixture(scope="session")
def gibbs_fit(sim):
    return flcm.fit("y ~ . | t", sim.data, id="id", method="gibbs")
