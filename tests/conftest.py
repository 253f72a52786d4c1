import os
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=1000)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if sys.platform != "linux" and item.get_closest_marker("memory"):
        pytest.skip("memory is measured on Linux")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
