"""From the two fits, or from a table of events, to a model in units of the insurer's capital.

A loss L in the data costs the insurer z = share L / capital, so::

    z_min    = share threshold / capital
    tau_j    = fitted tau_j times capital / share
    lambda_j = fitted rate / mass of the measure of intensity one
"""

import math
from typing import Any

import numpy as np

from .._support.errors import real, warn_caller
from ..model import Model
from ..model.subclassing import check_field_names
from ..model.survey import Survey
from .fitting.reversion import OUFit
from .fitting.severity import SeverityFit


def _unit(capital: float, share: float) -> float:
    """The loss in the data that costs the insurer its whole capital."""
    if real("share", share, above=0.0) > 1:
        raise ValueError(f"share must be at most 1, such as 0.02 for 2%, not {share!r}")
    return real("capital", capital, above=0.0) / share


def model_from_events(events: Any, *, capital: float, share: float = 1.0, **changes: Any) -> Model:
    """The model whose marks are the events of a table, with capital as the unit. Nothing is fitted.

    ``events`` has the columns ``loss`` and ``rate``, as from ``read_events``. They arrive
    independently, and each costs just its loss at the log price 0: its own uncertainty is ignored.
    The other parameters are those of ``model_from_fits``.
    """
    check_field_names(changes, Model)
    try:
        losses = np.asarray(events["loss"], float)
        rates = events["rate"]
    except (KeyError, TypeError, IndexError):
        raise ValueError(
            "events must have the columns 'loss' and 'rate'; see read_events"
        ) from None
    if "family" in changes:
        raise ValueError("the events are the model's family; leave out family=")
    return Model(family=(losses / _unit(capital, share), rates), **changes)


def model_from_fits(
    severity: SeverityFit, ou: OUFit, *, capital: float, share: float, **changes: Any
) -> Model:
    """The model of an insurer that bears a share of the fitted losses, with capital as the unit.

    The losses are taken to be at the long-run price level, so ``theta`` is 0 and ``y0`` is the
    last log level of the index relative to it. ``kappa`` is the plain estimate. There is a warning
    if the interval of ``kappa`` or ``tau_j`` reaches 0. If the index has no long-run level at
    all, ``kappa`` must be given and ``y0`` is 0.

    Parameters
    ----------
    severity
        The result of ``fit_severity``, or one of its ``resample`` draws.
    ou
        The result of ``fit_ou``, or one of its ``resample`` draws.
    capital
        The insurer's surplus today, in the currency unit of the losses.
    share
        The part of each loss that falls on the insurer, above 0 and at most 1.
    **changes
        Fields of the model, in its own units, that replace fitted or default values. Unless
        ``lambda_j`` is among them, losses arrive at the fitted rate.
    """
    if not isinstance(severity, SeverityFit) or not isinstance(ou, OUFit):
        raise ValueError(
            "severity and ou must be the results of fit_severity and fit_ou, in that order, "
            f"not {type(severity).__name__} and {type(ou).__name__}"
        )
    check_field_names(changes, Model)
    unit = _unit(capital, share)
    if severity.alpha == 0 and "alpha" not in changes:
        raise ValueError(
            f"the fitted alpha is at its bound of 0, as no power law shows above "
            f"{severity.threshold:g}, and the model needs a positive one; fit above another "
            f"threshold, or pass alpha= (the data allow up to {severity.alpha_interval[1]:.3g})"
        )
    if not ou.reverts and "kappa" not in changes:
        _doubt_reversion(ou)

    theta = real("theta", changes.get("theta", 0.0))
    above_theta = 0.0 if math.isnan(ou.y0) else ou.y0
    fitted: dict[str, Any] = {
        "alpha": severity.alpha,
        "z_min": severity.threshold / unit,
        "tau_j": severity.tau_j * unit,
        "lambda_j": 1.0,
        "kappa": ou.kappa,
        "sigma_i": ou.sigma_i,
        "y0": theta + above_theta,
    }
    model = Model(**(fitted | changes))
    if "lambda_j" not in changes:
        model = model.replace(lambda_j=severity.rate / model.jumps.rate)

    if not severity.tempered and "tau_j" not in changes and model.family == "pareto":
        _doubt_tempering(model, severity.tau_j_interval[1] * unit)
    else:
        Survey(model)  # it refuses a model whose cost is infinite
    return model


def _doubt_reversion(ou: OUFit) -> None:
    """Warn that the index may be a random walk, or raise if it has no long-run level at all."""
    remedy = f"pass kappa= to assume a speed (the data allow up to {ou.kappa_interval[1]:.3g})"
    if math.isnan(ou.y0):
        raise ValueError(
            f"the index does not revert to any level that it has visited (fitted kappa = "
            f"{ou.kappa:.3g}); fit it with a deflator, or {remedy}"
        )
    warn_caller(
        f"The index does not revert measurably, so the model's kappa = {ou.kappa:.3g} is "
        f"probably too high; {remedy}.",
        UserWarning,
    )


def _doubt_tempering(model: Model, highest: float) -> None:
    """Warn that the tail may be untempered, or raise if the fitted one has an infinite cost."""
    advice = (
        f"The data allow tau_j up to {highest:.3g} in the model's units, "
        "where 1 / tau_j is the multiple of capital beyond which losses die out; pass tau_j="
    )
    try:
        Survey(model)
    except ValueError as error:
        raise ValueError(f"the losses show no tempering, so {error}. {advice}") from None
    warn_caller(
        f"The interval of tau_j reaches 0, so the hedge may be too low. {advice} to assume one "
        f"instead of {model.tau_j:.3g}.",
        UserWarning,
    )
