"""The one place that gives a model its engine, its optimiser and its threads."""

import os
from contextlib import AbstractContextManager, nullcontext

from torchfjm.data.batch import Batch
from torchfjm.estimation.em.engine import ExactEngine
from torchfjm.estimation.em.optimiser import EMThenNewton
from torchfjm.estimation.objective.centres import CentresEngine
from torchfjm.estimation.objective.derivatives import without_centres
from torchfjm.estimation.objective.engine import ObjectiveEngine
from torchfjm.estimation.objective.optimisers import NewtonAlone, NewtonOnSamples
from torchfjm.estimation.optimise.optimisers import Optimiser
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.closed_form import has_closed_form
from torchfjm.options import FitOptions
from torchfjm.parallel import Processes, is_sharing_cores, sharing_cores

MANY_PARAMETERS = 1000
"""From here, a fit's time goes on dense algebra, whose operations are long enough to split."""


def make_optimiser(
    model: JointModel, batch: Batch, options: FitOptions, processes: Processes | None = None
) -> Optimiser:
    """The paper's EM where it applies and is not switched off, and otherwise quasi-Newton steps."""
    is_asked_for = options.e_step != "quadrature" or options.method == "two_step"
    is_on = is_asked_for or os.environ.get("TORCHFJM_ACCELERATOR") != "0"
    if is_on and has_closed_form(model) and batch.weights is None:
        even = options.e_step == "quadrature"
        return EMThenNewton(ExactEngine(model, batch, processes, even=even), options)
    engine = (CentresEngine if model.mfmm.centres else ObjectiveEngine)(model, batch, processes)
    return (NewtonOnSamples if engine.is_sampled else NewtonAlone)(engine, options)


def threads_for(model: JointModel, e_step: str) -> AbstractContextManager[None]:
    """Whether the cores go to whole chunks, or to each operation, as Monte Carlo's must."""
    if is_sharing_cores():
        return nullcontext()
    few = len(without_centres(model.working_parameters()).to_theta()) < MANY_PARAMETERS
    return sharing_cores(few and e_step == "quadrature" and model.linked.is_cpu)
