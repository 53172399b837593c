"""The operators of one level, in a combination that the classical problems do not have."""

import pytest
from closure import EXPECTED, Owned

import catlib


def test_closure_with_a_step_in_the_price():
    class Stepped(Owned):
        def running_cost(self, x, y, u):  # enough for the mesh to end there, and no more
            return super().running_cost(x, y, u) + 1e-5 * (y > 0.1)

    solved = catlib.solve(Stepped(stake=10), tol=1e-2)
    assert solved.value(1, 0) == pytest.approx(EXPECTED["franchise_lost"]["value"][1][1], rel=2e-3)
