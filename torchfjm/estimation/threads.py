"""Whether a fit's cores go to whole chunks of subjects, or to each operation."""

from contextlib import AbstractContextManager, nullcontext

from torchfjm.nn.joint import JointModel
from torchfjm.parallel.cores import is_sharing_cores, sharing_cores

MANY_PARAMETERS = 1000
"""From here, a fit's time goes on dense algebra, whose operations are long enough to split."""


def threads_for(model: JointModel, e_step: str) -> AbstractContextManager[None]:
    """The Monte Carlo E-step draws from one stream, so its chunks must go in turn."""
    if is_sharing_cores():
        return nullcontext()
    few = len(model.working_parameters().to_theta()) < MANY_PARAMETERS
    return sharing_cores(few and e_step == "quadrature" and model.linked.is_cpu)
