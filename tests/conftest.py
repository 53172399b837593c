import gc

import pytest

import catlib

gc.set_threshold(20_000)  # as in scripts/kernel_startup.py, and for its reason


@pytest.fixture(scope="session")
def benchmark():
    return catlib.solve(catlib.Model())


@pytest.fixture(scope="session")
def stressed():
    return catlib.equilibrium(catlib.Model(x0=0.3, gamma_s=50))
