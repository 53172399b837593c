"""What the default solver says when it falls short: how far off it is, and which call to make."""

from ..model.survey import Survey
from .audit import Findings
from .comparison import Comparison

#: The tolerances to advise. Beyond the last, a grid that is solved in a minute is closer.
_TOLERANCES = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 3e-2)
#: A looser tolerance is advised only if the levels in hand meet it with this much to spare.
_SPARE = 2.0
_WHERE = {
    "t": "in time",
    "x": "in surplus",
    "y": "in the price",
    "u": "in the hedge",
    "z": "in the mark",
    "ends": "beyond the surpluses that the solver covers",
}


def no_answer(survey: Survey, fixed: float | None, reason: str) -> str:
    """The error when the solver has found nothing. ``fixed`` is the hedge, if that is constant."""
    advice = _another_engine(survey, fixed)
    return f"The default solver has no answer for {survey.model}: {reason}. {advice}"


def missed_tolerance(comparison: Comparison, start_gap: float, findings: Findings | None) -> str:
    """The warning for an answer that misses ``tol``. The ``findings`` are the audit's, if any."""
    survey = comparison.fine.survey
    fixed = comparison.fine.scheme.controls.fixed
    value = comparison.start_value
    off_by = f"{start_gap:.1g}"
    if start_gap < abs(value):
        percent = f"{100 * start_gap / abs(value):.1g}"
        off_by = f"{float(percent):g}%"
    misses = comparison.essential_misses
    worst = max(misses, key=misses.__getitem__)
    needed = misses[worst] * comparison.tol
    where = f"for {worst}"
    advice = _another_engine(survey, fixed)

    if findings:
        axis = findings.worst_axis
        needed = max(needed, findings.total)
        if misses[worst] <= 1:
            where = f"for the model's detail {_WHERE[axis]}"
        if axis != "ends" and getattr(survey, axis).moving_step:
            where = f"for a step {_WHERE[axis]} that moves with another variable"
            advice = "No mesh follows such a step, but catlib.simulate(model, solution).cost does."

    looser = _looser_tolerance(comparison, needed)
    if looser:
        call = _call(survey, f"tol={looser:g}", ranges=True)
        if fixed is not None:
            call = f"catlib.experiments.constant_hedge(model, {fixed:g}, tol={looser:g})"
        advice = f"If that is close enough, call {call}."
    return (
        f"The value at the start, {value:.5g}, may be off by {off_by}. "
        f"The tolerance {comparison.tol:g} was not reached {where}. {advice}"
    )


def _looser_tolerance(comparison: Comparison, needed: float) -> float | None:
    """The least tolerance above what is ``needed`` that these levels meet, if any is of use."""
    for tol in _TOLERANCES:
        if tol < _SPARE * needed:
            continue
        # The chance of ruin may not have been compared yet, and its tolerance grows more slowly.
        looser = Comparison(comparison.fine, comparison.coarse, tol)
        if _SPARE * looser.misses.essential <= 1:
            return tol
    return None


def _another_engine(survey: Survey, fixed: float | None) -> str:
    """A simulation of a ``fixed`` hedge; or else a grid, with nodes where this model needs them.

    The grids take up to a minute, and leave up to 5% on the models of the tests.
    """
    if fixed is not None:
        return f"Simulate this hedge instead: catlib.simulate(model, {fixed:g}).cost."
    model = survey.model
    price_moves = model.sigma_i or model.y0_sd or model.y0 != model.theta or any(survey.price_jumps)
    sizes = "nt=50, nx=800, ny=96" if price_moves else "nt=400, nx=3200, ny=2"
    grid = f"catlib.Grid.stretched(model, {sizes}, nu={20 if model.u_max else 1})"
    return (
        f"Use the monotone scheme, which is always stable: {_call(survey, grid)}. It may take a "
        "minute, and be a few percent off. To measure that, compare it with a grid of half the "
        "intervals."
    )


def _call(survey: Survey, argument: str, ranges: bool = False) -> str:
    arguments = ["model", argument]
    if ranges and survey.named_x:
        arguments.append(f"x_range={survey.named_x}")
    if ranges and survey.named_y:
        arguments.append(f"y_range={survey.named_y}")
    if survey.equations.coupled:
        return f"catlib.equilibrium({', '.join(arguments)}), with any shares and start as before"
    return f"catlib.solve({', '.join(arguments)})"
