"""The search for breaks, and what a survey makes of a model."""

import numpy as np
import pytest
from classics import problem

from catlib import Model
from catlib.model.breaks import find_breaks
from catlib.model.survey import Survey


def breaks_of(function):
    return find_breaks(lambda s: np.array([function(s)]), (0.0, 1.0))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("order", "precision"), [(0, 1e-8), (1, 1e-8), (2, 1e-5)])
def test_a_step_or_kink_is_placed_and_told_apart(seed, order, precision):
    place = np.random.default_rng(seed).uniform(0.01, 0.99)
    found = breaks_of(lambda s: np.exp(s) + (s > place) * (s - place) ** order)
    assert found.sharp == pytest.approx([place], abs=precision)
    assert found.steps.size == (order == 0) and not found.knots.size


@pytest.mark.parametrize("seed", range(20))
def test_a_band_of_a_thousandth_is_always_seen(seed):
    low = np.random.default_rng(seed).uniform(0, 0.999)
    found = breaks_of(lambda s: np.cos(s) + 1e-3 * ((low < s) & (s < low + 1e-3)))
    assert found.steps == pytest.approx([low, low + 1e-3], abs=1e-8)


def test_a_smooth_function_has_no_breaks_and_a_thin_bump_has_knots():
    assert not breaks_of(lambda s: np.exp(2 * s)).all.size
    noise = np.random.default_rng(0)
    assert not breaks_of(lambda s: 1 + 1e-8 * noise.random(s.size)).all.size
    bump = breaks_of(lambda s: 1 + np.exp(-(((s - 0.3) / 0.003) ** 2)))
    assert not bump.sharp.size and np.count_nonzero(abs(bump.knots - 0.3) < 0.01) >= 3


def test_a_step_that_moves_with_another_variable_is_no_break():
    survey = Survey(problem(terminal_cost=lambda x, y: (x + y > 1.1) + (x > 0.8) * 1.0))
    assert survey.x.sharp == pytest.approx([0.8]) and survey.x.moving


def test_a_break_that_exists_only_within_a_band_of_another_axis_is_found():
    model = problem(running_cost=lambda x, y, u, t: (0.5 < t < 0.502) * (1 + (x > 1.03)))
    survey = Survey(model)
    assert survey.t.steps == pytest.approx([0.5, 0.502]) and survey.x.steps == pytest.approx([1.03])


def test_the_scan_finds_what_is_known_of_the_benchmark():
    class Same(Model):
        def drift(self, x, y, u):
            return super().drift(x, y, u)

    known, found = Survey(Model()), Survey(Same())
    assert found.x.all.tolist() == known.x.all.tolist() == [0.5] and found.closed_form
    assert not any(breaks.all.size for breaks in (found.t, found.y, found.u, found.z))
    assert (found.x_range, found.y_range) == (known.x_range, known.y_range)
