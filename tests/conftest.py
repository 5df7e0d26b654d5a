import gc
import os

import pytest
from hypothesis import HealthCheck, settings

# The tests' problems are tiny, so compiling, waking threads and starting processes cost more than the arithmetic.
# The libraries read these when they load, and child processes inherit them. A test of several jobs must ask for them.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")

import flcm

settings.register_profile(
    "quick", max_examples=15, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_collection_finish():
    """Spare the garbage collector from scanning the imported libraries again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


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
