"""Solve on finer and finer levels until two of them agree, and report their difference.

A result that missed its tolerance carries the reason, and the caller must announce it.
"""

import math
from collections.abc import Callable

import numpy as np

from ..acceleration import Anderson
from ..arrays import Array
from ..errors import ConvergenceError
from ..model import Model
from ..progress import progress
from ..threads import serial_blas
from .layout import Window, layout
from .scheme import Scheme
from .solution import Equilibrium, S, Solution

_MOST_WORK = 8e10  # multiplications in one backward pass: several seconds
_PROBE_TIMES = np.array([0.0, 0.03, 0.31, 0.62, 0.9])


def solve(model: Model, view: Window, tol: float, fixed: float | None = None) -> Solution:
    """The single insurer's problem, or the cost of the constant hedge ``fixed``."""
    return _refine(model, view, tol, lambda s, _: Solution(s, view, s.backward()), fixed=fixed)


def equilibrium(model: Model, view: Window, tol: float, max_iterations: int = 100) -> Equilibrium:
    """The fixed point in M_S(t). Each level starts from the answer of the one before."""
    residuals: list[float] = []

    def fixed_point(scheme: Scheme, coarser: Equilibrium | None) -> Equilibrium:
        guess = (
            np.zeros(scheme.times.size) if coarser is None else coarser.weak_moment(scheme.times)
        )
        mixer = Anderson()
        for _ in range(max_iterations):
            response = Equilibrium(scheme, view, scheme.backward(guess))
            image = response.weak_moment(scheme.times)
            change = np.abs(image - guess).max()
            residuals.append(float(change / max(np.abs(image).max(), 1e-6 * view.length)))
            if residuals[-1] <= tol / 20 or not (model.gamma_s or model.terminal_gamma_s):
                return response
            guess = np.maximum(mixer.next(guess, image), 0.0)
        raise ConvergenceError(
            f"the mean field iteration has residual {residuals[-1]:.1e} after {max_iterations} "
            f"iterations, and needs {tol / 20:.1e}; raise max_iterations",
            residuals,
        )

    result = _refine(model, view, tol, fixed_point, passes=3)
    result.iterations, result.residuals = len(residuals), tuple(residuals)
    scheme = result._scheme
    weak = result.weak_moment(scheme.times)
    with serial_blas():
        saving = scheme.backward(weak, result._pass).values[0] - scheme.backward(weak).values[0]
    result.exploitability = abs(float((scheme.initial_weights() * saving).sum()))
    return result


def _refine(
    model: Model,
    view: Window,
    tol: float,
    solve_level: Callable[[Scheme, S | None], S],
    *,
    fixed: float | None = None,
    passes: int = 1,
) -> S:
    best: S | None = None
    x, y, t = _probes(model, view)
    values = hedges = np.empty(0)
    level, split, gross = 0, 1, math.inf
    with serial_blas(), progress("refining", unit="level") as bar:
        while True:
            plan = layout(model, view, level, split)
            if plan.work * passes > _MOST_WORK * (1 if level > 1 else 3):
                break
            try:
                with np.errstate(all="ignore"):
                    finer = solve_level(Scheme(model, plan, fixed), best)
            except FloatingPointError:
                split *= 2
                continue
            level += 1
            new_values, new_hedges = finer.value(x, y, t), finer.hedge(x, y, t)
            if best is not None:
                floor = 1e-3 * finer.value(model.x_crit - view.length / 10, model.theta) + 1e-300
                finer.error = float(
                    (abs(new_values - values) / np.maximum(new_values, floor)).max()
                )
                gross = float((abs(new_values - values) / (new_values + 1e3 * floor)).max())
                finer.hedge_error = float(abs(new_hedges - hedges).max())
                finer._coarser, best._coarser = best, None
            best, values, hedges = finer, new_values, new_hedges
            bar.update()
            if best.error <= tol and best.hedge_error <= 10 * tol * max(1.0, hedges.max()):
                return best

    if best is None or not gross < 0.1:  # the levels disagree even on the large values
        raise ConvergenceError(
            f"the default solver cannot resolve {model}: its finest levels differ by "
            f"{math.inf if best is None else best.error:.1e}. {_suspects(model, hedges)} "
            "The monotone scheme, solve(model, Grid.stretched(model)), is always stable.",
            [] if best is None else [best.error],
        )
    best._shortcoming = (
        f"tol = {tol:.0e} was not reached: the estimated error is {best.error:.1e} in the value "
        f"(relative) and {best.hedge_error:.1e} in the hedge. {_suspects(model, hedges)}"
    )
    return best


def _probes(model: Model, view: Window) -> tuple[Array, Array, Array]:
    """States that cover the window, several to each element, none of them special to a level."""
    edges = layout(model, view, 0).edges
    x = (edges[:-1, None] + np.diff(edges)[:, None] * [0.0, 0.17, 0.43, 0.78]).ravel()
    x = np.unique(np.clip(np.append(x, model.x0), *view.x))
    y = np.append(np.linspace(*view.y, 8), model.y0)
    return x[:, None, None], y[:, None], model.horizon * _PROBE_TIMES


def _suspects(model: Model, hedges: Array) -> str:
    travel = abs(model.r * model.x_crit + model.premium) * math.sqrt(model.horizon)
    causes = {
        "little or no diffusion in surplus": model.sigma_x <= travel / 5,
        f"the kink of the cost at q = {model.q:g}": model.q < 2,
        "a hedge that reaches u_max": 0 < model.u_max <= hedges.max(initial=0.0) * (1 + 1e-9),
        "a kink in h": model.h is not None,
        "marks that are bounded or discrete": not isinstance(model.family, str)
        and (model.jumps.atoms is not None or math.isfinite(model.family.support()[1])),
        "a very heavy tail": model.jumps.tail_index < model.growth + 1,
        "a very wide range of prices": model.sigma_i**2 > 0.1 * max(model.kappa, 1 / model.horizon),
        "very frequent catastrophes": model.jumps.rate * model.horizon > 100,
    }
    found = [cause for cause, present in causes.items() if present]
    return f"Likely cause: {'; '.join(found) or 'the limit on work'}."
