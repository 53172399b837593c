"""The search for breaks, and what a survey makes of a model."""

import drawn
import numpy as np
import pytest
from classics import problem
from general import Reinsured

from catlib import Model
from catlib._support.quadrature import subdivide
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


def test_a_faint_jump_in_curvature_is_no_step():
    found = breaks_of(lambda s: 1 + 3e-3 * np.maximum(s - 0.4, 0) ** 2)
    assert found.sharp == pytest.approx([0.4], abs=1e-3) and not found.steps.size


def test_only_rough_panels_are_cut_and_only_so_often():
    def holds_a_third(low, high):
        return (low < 1 / 3) & (high > 1 / 3) & (high - low > 0.2)

    edges = np.array([0.0, 1.0, 2.0])
    assert subdivide(edges, holds_a_third, 2, most=40).tolist() == [0, 0.25, 0.375, 0.5, 1]
    assert subdivide(edges, np.less, 4, most=30).size == 33


def axes_with_a_moving_step(model, coupled=False):
    survey = Survey(model, coupled)
    return "".join(axis for axis in "txyuz" if getattr(survey, axis).moving_step)


@pytest.mark.parametrize("seed", range(8))
def test_a_band_that_moves_with_the_price_is_known_to_move(seed):
    model, _ = drawn.band_that_moves_with_the_price(np.random.default_rng(seed))
    assert "x" in axes_with_a_moving_step(model)


MOVING = {
    "tx": {"running_cost": lambda x, y, u, t: u**2 + (x < 1 + 0.05 * t)},
    "xu": {"drift": lambda x, y, u: 0.1 * (u < x)},
    "yz": {"loss": lambda y, z, u: z * (z * np.exp(y) > 0.2), "lambda_j": 1.0},
}


@pytest.mark.parametrize("axes", MOVING)
def test_a_step_moves_along_each_axis_that_it_crosses(axes):
    assert axes_with_a_moving_step(problem(**MOVING[axes])) == axes


def test_a_step_may_move_with_the_crowd():
    model = problem(
        aggregates=lambda x, y, u: {"x": x},
        coupling=lambda t, x, y, u, means: 1.0 * (x < means["x"]),
    )
    assert axes_with_a_moving_step(model, coupled=True) == "x"


def test_the_closed_form_hides_no_moving_step():
    class Fined(Model):
        def running_cost(self, x, y, u, t):
            return super().running_cost(x, y, u) + (y > 0.02 * t)

    assert Survey(Fined()).closed_form and axes_with_a_moving_step(Fined()) == "ty"


def test_a_kink_that_moves_is_no_moving_step():
    assert Survey(Reinsured()).z.moving and not axes_with_a_moving_step(Reinsured())


@pytest.mark.parametrize("name", [name for name in drawn.KINDS if "moves" not in name])
def test_no_fixed_step_is_said_to_move(name):
    model, _ = drawn.KINDS[name](np.random.default_rng(5))
    assert not axes_with_a_moving_step(model)


@pytest.mark.parametrize("start", [0.02, 0.31, 0.93])
def test_a_step_within_a_band_narrower_than_the_shift_is_fixed(start):
    model = problem(
        running_cost=lambda x, y, u: drawn.inside(u, (start, start + 1e-3)) * (1 + (x > 1.03))
    )
    assert Survey(model).x.steps == pytest.approx([1.03]) and not axes_with_a_moving_step(model)


def test_a_step_that_moves_with_another_variable_is_no_break():
    survey = Survey(problem(terminal_cost=lambda x, y: (x + y > 1.1) + (x > 0.8) * 1.0))
    assert survey.x.sharp == pytest.approx([0.8]) and survey.x.moving_step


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
