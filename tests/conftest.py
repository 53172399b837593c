import pytest

import catlib


@pytest.fixture(scope="session")
def benchmark():
    return catlib.solve(catlib.Model())


@pytest.fixture(scope="session")
def stressed():
    return catlib.equilibrium(catlib.Model(x0=0.3, gamma_s=50))
