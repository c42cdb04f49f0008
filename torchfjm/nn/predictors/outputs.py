"""Where a network's outputs go: the first into covariates, and any others into the log hazard."""

import hashlib
from collections.abc import Sequence

from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.errors import InputError


def split_outputs(outputs: Tensor, n_covariates: int) -> tuple[Tensor, Tensor | None]:
    """The covariates (row, covariate), and the term of the log hazard if there is one."""
    if not isinstance(outputs, Tensor) or outputs.ndim not in (1, 2):
        found = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
        raise InputError(f"The network gave {found}. It must give a tensor (subject, output).")
    outputs = outputs[:, None] if outputs.ndim == 1 else outputs
    if outputs.shape[1] < n_covariates:
        raise InputError(
            f"The network has {outputs.shape[1]} outputs for {n_covariates} covariates. Give it "
            "one for each."
        )
    covariates, rest = outputs.tensor_split([n_covariates], 1)
    return covariates, rest if rest.shape[1] else None


def with_outputs(batch: Batch, outputs: Tensor, terms: Sequence[int]) -> Batch:
    """`terms` are the positions of the covariates that the network gives."""
    values, log_risk = split_outputs(outputs, len(terms))
    if terms and batch.risk_changes is not None:
        raise InputError(
            "A network's covariates are fixed for each subject. Give one input a subject, without "
            "`at`."
        )
    if terms:
        places, values = batch.subject.new_tensor(terms), values.to(batch.covariates)
        if changes := batch.changes:
            later = changes.covariates.index_copy(1, places, values[changes.subject])
            changes = changes._replace(covariates=later)
        covariates = batch.covariates.index_copy(1, places, values)
        batch = batch._replace(covariates=covariates, changes=changes)
    return batch if log_risk is None else batch.with_log_risk(log_risk)


def require_finite(outputs: Tensor) -> Tensor:
    if isinstance(outputs, Tensor) and not outputs.isfinite().all():
        raise InputError(
            "The network's output is not finite. Look for NaN or infinite values in its inputs, "
            "and if there are none, lower its learning rate."
        )
    return outputs


def weights_digest(network: nn.Module) -> str:
    """A hash that tells one network's weights from another's."""
    digest = hashlib.sha256()
    for x in network.state_dict().values():
        if isinstance(x, Tensor) and not nn.parameter.is_lazy(x):
            digest.update(x.detach().cpu().reshape(-1).double().numpy().tobytes())
    return digest.hexdigest()
