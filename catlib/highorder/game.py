"""The mean field equilibrium: a fixed point in the population means, as functions of time.

Against a guess at the means, each type of insurer solves backward for its best hedge, and the
adjoint carries its law forward. The means of those laws, weighted by the shares, are the image of
the guess. Anderson's method makes the two agree, at each level that the refinement asks for.
"""

from collections.abc import Sequence

import numpy as np

from .._support.acceleration import Anderson
from .._support.arrays import Array, Interval
from .._support.errors import ConvergenceError
from ..common.industry import Start, starting_means
from ..model import ou
from ..model.equations import Equations
from .crowd import Crowd, exchange_dates
from .layout import Levels
from .refinement import refine
from .scheme import Scheme
from .solution import Equilibrium, Solution, form_industry
from .window import Window


def equilibrium(
    types: Sequence[tuple[Equations, Window]],
    shares: Sequence[float],
    tol: float,
    max_iterations: int = 100,
    damping: float | None = None,
    start: Start | None = None,
) -> list[Equilibrium]:
    """One equilibrium for each type."""
    dates = exchange_dates(types[0][0].model)
    first = _first_guess([equations for equations, _ in types], shares, dates)
    means = first | starting_means(start, first, dates)
    residuals: list[float] = []
    counts = [2]  # the iterations of each level, after a guess for the first

    def fixed_point(levels: Levels) -> list[Equilibrium]:
        """Each level starts from the means that the one before has found."""
        guess = np.reshape(list(means.values()), (len(means), dates.size))
        mixer = Anderson(damping=damping or 1.0)
        schemes: list[Scheme | None] = [None] * len(types)
        for count in range(1, max_iterations + 1):
            crowd, responses = Crowd(dates, dict(zip(means, guess, strict=True))), []
            for n, (equations, view) in enumerate(types):
                scheme = schemes[n]
                low, high = _scarcities(equations, crowd, dates)
                if (
                    scheme is None
                    or not scheme.scarcities[0] <= low <= high <= scheme.scarcities[1]
                ):
                    room = 0.05 if low or high else 0.0  # so that the next guess fits too
                    scheme = Scheme(equations, view, levels, scarcities=(low - room, high + room))
                schemes[n] = scheme
                responses.append(Equilibrium(scheme, scheme.backward(crowd)))

            own = [[Solution.mean(kind, name, dates) for name in means] for kind in responses]
            image = np.tensordot(shares, own, 1).reshape(guess.shape)
            size = np.maximum(np.abs(image).max(axis=1, keepdims=True), 1e-6)
            residuals.append(float((np.abs(image - guess) / size).max(initial=0.0)))
            if residuals[-1] <= tol / 3:
                means.update(zip(means, image, strict=True))
                counts.append(count)
                form_industry(responses, shares)
                for kind in responses:
                    kind.iterations, kind.residuals = len(residuals), tuple(residuals)
                return responses
            proposal = mixer.next(guess.ravel(), image.ravel()).reshape(guess.shape)
            # Extrapolation must not give a mean a sign that its aggregate cannot have.
            guess = np.maximum(proposal, np.where(image.min(axis=1) >= 0, 0.0, -np.inf)[:, None])
        raise ConvergenceError(
            f"the mean field iteration has residual {residuals[-1]:.1e} after {max_iterations} "
            f"iterations, and needs {tol / 3:.1e}; raise max_iterations, or lower damping",
            residuals,
        )

    found = refine(types, tol, fixed_point, passes=lambda: 2 * max(counts[-1], 2))
    for kind in found:
        kind.iterations, kind.residuals = len(residuals), tuple(residuals)
    return found


def _first_guess(
    types: Sequence[Equations], shares: Sequence[float], dates: Array
) -> dict[str, Array]:
    """The aggregates of insurers who stay where they start, with a middling hedge."""
    guess: dict[str, Array] = {}
    for equations, share in zip(types, shares, strict=True):
        model = equations.model
        own = equations.aggregates(model.x0, model.y0, model.u_max / 3)
        if guess and set(own) != set(guess):
            raise ValueError(
                f"all types must have the same aggregates, not {sorted(guess)} and {sorted(own)}"
            )
        if "surge" in own and not {"surge", "aggregates"} & equations.overrides:
            own["surge"] = ou.surge_moment(model, dates)
        guess = {name: guess.get(name, 0 * dates) + share * own[name] for name in own}
    return guess


def _scarcities(equations: Equations, crowd: Crowd, dates: Array) -> Interval:
    """The range of log P over time."""
    if "scarcity" not in equations.overrides:
        return 0.0, 0.0
    logs = [equations.log_scarcity(means) for means in crowd(dates)]
    return min(logs), max(logs)
