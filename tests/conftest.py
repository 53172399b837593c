import gc

import pytest

import catlib
from catlib.montecarlo import plan

gc.set_threshold(20_000)  # as in scripts/kernel_startup.py, and for its reason
# Hundreds of simulations share one loading of numba, so smaller ones gain by it too. The smallest,
# and those of the notebooks, still run the plain loops.
plan._WORTH_COMPILING = 1e6


@pytest.fixture(scope="session")
def benchmark():
    return catlib.solve(catlib.Model())


@pytest.fixture(scope="session")
def stressed():
    return catlib.equilibrium(catlib.Model(x0=0.3, gamma_s=50))
