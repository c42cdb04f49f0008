"""Whether a fit reached a maximum, and whether its standard errors can be used."""

import math
from collections.abc import Iterator

from torchfjm.data.schema import Schema
from torchfjm.diagnostics.remedies import Remedies, advise
from torchfjm.estimation.inference.standard_errors import Inference
from torchfjm.nn.joint import JointModel
from torchfjm.specify.naming import fill

MOST_DECREMENT = {"quadrature": 0.01, "monte_carlo": 1.0}
"""How far below the maximum a fit may stop, in log likelihood, and still count as converged."""
MOST_INTEGRATION_ERROR = 0.1
MOST_SAMPLING_ERROR = 1.0
NOT_CONVERGED = "The fit did not converge, so do not rely on its numbers"


def why_not_converged(
    settled: bool, iterations: int, inference: Inference, remedies: Remedies
) -> str | None:
    """The warning for a fit that did not reach a maximum, or None.

    `settled` says that the steps became small. That proves no maximum, so the gradient and the
    information must also show that little is left to gain.
    """
    fit = remedies.fit
    remedy: str | None
    if not settled:
        limit = "fit.max_iterations" if iterations >= fit.max_iterations else "the trainer's limit"
        cause, remedy = f"after {iterations} iterations", f"raise {limit}"
    elif (inference.integration_error or 0) > _most_error(inference):
        cause = "where the likelihood cannot be integrated"
        is_spline = remedies.model.baseline == "spline"
        remedy = (is_spline and remedies.baseline("piecewise")) or "use fewer terms"
    elif math.isinf(inference.newton_decrement):
        cause, remedy = "where the likelihood is not at a maximum", remedies.more_starts()
    elif not inference.newton_decrement <= MOST_DECREMENT[fit.e_step] + inference.slack:
        cause = f"about {inference.newton_decrement:.2g} below the maximum of the log likelihood"
        remedy = remedies.stricter_stop() or remedies.more_starts()
    else:
        return None
    return f"{NOT_CONVERGED}: it stopped {cause}. {advise(remedy, remedies.lower_ranks())}"


def _most_error(inference: Inference) -> float:
    """Beyond this, the climb may have followed the error of the integrals."""
    return max(2.0, 1e-4 * abs(inference.log_likelihood))


def inexact_integrals(inference: Inference) -> Iterator[str]:
    error, most = inference.integration_error, MOST_INTEGRATION_ERROR
    if error is None:
        error, most = inference.sampling_error, MOST_SAMPLING_ERROR
    if error is not None and not error <= most:
        yield (
            f"Even the finest integration leaves an error of about {error:.2g} in the log "
            "likelihood, and the estimates may be off as well. Take no smaller difference in it, "
            "or in AIC or BIC, as real."
        )


def unusable_errors(
    model: JointModel, schema: Schema, inference: Inference, remedies: Remedies
) -> Iterator[str]:
    """Name the standard errors that should exist, but are 0 or not finite."""
    names, titles = [], set()
    for title, group in model.estimates(model.working_parameters()).items():
        if remedies.fit.method == "two_step" and title != "coefficients":
            continue  # it estimates no others, and its summary says so
        errors = inference.std_errors[title].tolist()
        prefix = "" if title == "coefficients" else f"{title.replace('_', ' ')} "
        for name, error in list(zip(fill(group.names, schema), errors, strict=True))[group.fixed :]:
            if not 0 < error < math.inf:
                names.append(prefix + name)
                titles.add(title)
    which = ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
    if names:
        advice = advise(
            remedies.lower_ranks(),
            remedies.automatic_smoothing(),
            otherwise="mend any other warning, or use fewer terms",
        )
        if all(title.startswith("serial_") for title in titles):
            advice = "Take the outcome out of model.serial."
        yield (
            f"There is no standard error for {which}: the likelihood has no peak along them, so "
            f"their estimates mean little. {advice}"
        )
