"""From the two fits to a model in units of the insurer's capital.

A loss L in the data costs the insurer z = share L / capital, so::

    z_min    = share threshold / capital
    tau_j    = fitted tau_j times capital / share
    lambda_j = fitted rate / mass of the measure of intensity one
"""

import math
import warnings
from typing import Any

from ..errors import real
from ..model import Model, check_field_names, check_solvable
from .reversion import OUFit
from .severity import SeverityFit


def model_from_fits(
    severity: SeverityFit, ou: OUFit, *, capital: float, share: float, **changes: Any
) -> Model:
    """The model of an insurer that bears a share of the fitted losses, with capital as the unit.

    The losses are taken to be at the long-run price level, so ``theta`` is 0 and ``y0`` is the
    last log level of the index relative to it. ``kappa`` is the plain estimate. If the index does
    not revert measurably there is a warning; if it has no long-run level at all, ``kappa`` must
    be given and ``y0`` is 0.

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
    check_field_names(changes)
    if real("share", share, above=0.0) > 1:
        raise ValueError(f"share must be at most 1, such as 0.02 for 2%, not {share!r}")
    unit = real("capital", capital, above=0.0) / share
    if severity.alpha == 0 and "alpha" not in changes:
        raise ValueError(
            f"the fitted alpha is at its bound of 0, as no power law shows above "
            f"{severity.threshold:g}, and the model needs a positive one; fit above another "
            f"threshold, or pass alpha= (the data allow up to {severity.alpha_interval[1]:.3g})"
        )
    if not ou.reverts and "kappa" not in changes:
        remedy = f"pass kappa= to assume a speed (the data allow up to {ou.kappa_interval[1]:.3g})"
        if math.isnan(ou.y0):
            raise ValueError(
                f"the index does not revert to any level that it has visited (fitted kappa = "
                f"{ou.kappa:.3g}); fit it with a deflator, or {remedy}"
            )
        warnings.warn(
            f"The index does not revert measurably, so the model's kappa = {ou.kappa:.3g} is "
            f"probably too high; {remedy}.",
            stacklevel=2,
        )
    fitted: dict[str, Any] = {
        "alpha": severity.alpha,
        "z_min": severity.threshold / unit,
        "tau_j": severity.tau_j * unit,
        "lambda_j": 1.0,
        "kappa": ou.kappa,
        "sigma_i": ou.sigma_i,
        "theta": 0.0,
        "y0": real("theta", changes.get("theta", 0.0)) + (0.0 if math.isnan(ou.y0) else ou.y0),
    }
    model = Model(**(fitted | changes))
    if "lambda_j" not in changes:
        model = model.replace(lambda_j=severity.rate / model.jumps.rate)
    try:
        check_solvable(model)
    except ValueError as error:
        if "tau_j" in changes or model.family != "pareto":
            raise
        raise ValueError(
            f"the losses show no tempering, so {error}. The data allow tau_j up to "
            f"{severity.tau_j_interval[1] * unit:.3g} in the model's units, where 1 / tau_j is "
            "the multiple of capital beyond which losses die out"
        ) from None
    return model
