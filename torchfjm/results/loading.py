"""Opening a saved model, and saving one that was trained by gradient."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from torchfjm.errors import InputError
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.nn.predictors.neural import NeuralAssociation
from torchfjm.parts import OWN_FAMILIES
from torchfjm.results.fit import Fit
from torchfjm.results.forecaster import Forecaster
from torchfjm.results.network import Network, rebuilt
from torchfjm.results.record import ForecasterRecord, Record
from torchfjm.results.saving import damaged, read_model, room_for_model, tensors_of, write_model
from torchfjm.specify.build import assemble

if TYPE_CHECKING:  # loading a model needs no Lightning
    from torchfjm.training import GradientModule

Module = nn.Module | type[nn.Module]


@torch.inference_mode(False)
def load(
    folder: str | PathLike[str], network: Module | None = None, association: Module | None = None
) -> Fit:
    """Open a saved model. The file holds no code and no subject's data, and nothing is imported.

    Args:
        folder: A run's folder, one that was saved to, or the `model.safetensors` in either.
        network: For a model with a network, one to load the weights into, or else its class, which
            is called with any saved arguments. Without it the model gives no forecast.
        association: The same for the network of a `NeuralAssociation`.

    Returns:
        The fit, on the CPU. If it had not converged, a `FitWarning` says so. What `torchfjm.save`
        wrote of a model that was trained by gradient opens as a `Forecaster`.

    Raises:
        InputError: If there is no saved model, or it is damaged or from a later torchfjm.

    Examples:
        >>> fit.save("saved")
        >>> torchfjm.load("saved").coefficients.equals(fit.coefficients)
        True
    """
    record, tensors = read_model(place := Path(folder))
    neural = _under("model.neural.network.", tensors)
    for key, given, is_saved in (
        ("network", network, record.network),
        ("association", association, neural),
    ):
        if given is not None and not is_saved:
            raise InputError(f"The model in {place} has no such network. Leave {key}= out.")
    if neural and association is None:
        raise InputError(
            f"The model in {place} has a neural association. Give its network as association=."
        )
    try:
        model = assemble(record.data, record.model)
        model.load_state_dict(
            {x: y for x, y in _under("model.", tensors).items() if not x.startswith("neural.")}
        )
        if isinstance(record, Record):
            found: Forecaster = Fit(model, record, Covariance(**_under("covariance_", tensors)))
        else:
            found, model.smoothing_weights = (
                Forecaster(model, record.data),
                record.smoothing_weights,
            )
    except (TypeError, RuntimeError) as error:
        raise damaged(place, "its tensors do not match its description") from error
    if neural:
        model.neural = NeuralAssociation(rebuilt(association, {}, neural))
    if record.network:
        weights = _under("network.", tensors)
        module = None if network is None else rebuilt(network, record.network.init_args, weights)
        found._network = Network(record.network, module, weights)
    found._caution()
    return cast(Fit, found)


def save(
    trained: "GradientModule | Forecaster",
    folder: str | PathLike[str],
    overwrite: bool = False,
    init_args: dict[str, Any] | None = None,
) -> None:
    """Write a model and its networks to one file, `model.safetensors`, for `torchfjm.load`.

    Args:
        trained: A `GradientModule`, a `Forecaster` or a fit.
        folder: Where to write it. The folder is made if it does not exist.
        overwrite: Whether to replace a model that is there already.
        init_args: The keywords that make the network, as plain values, so that its class is enough
            to load it.

    Raises:
        InputError: If the folder holds a model and `overwrite` is false, or if the model came from
            neither `build_model` nor a fit.

    Examples:
        >>> module = torchfjm.training.GradientModule(fit.model, fit.schema, torch.nn.Linear(3, 1))
        >>> torchfjm.save(module, "saved", init_args={"in_features": 3, "out_features": 1})
        >>> loaded = torchfjm.load("saved", network=torch.nn.Linear)
        >>> patient, inputs = visits.query("id == 2"), {2: torch.zeros(3)}
        >>> loaded.predict_survival(patient, 2, [4, 6], inputs=inputs).shape
        (2, 5)
    """
    if isinstance(trained, Fit):
        trained.save(folder, overwrite)
        return
    if not isinstance(trained, Forecaster):
        if not hasattr(trained, "predict_log_risk"):
            raise InputError(
                f"Cannot save a {type(trained).__name__}. Give a GradientModule, a fit, or "
                "torchfjm.Forecaster(model, schema, network)."
            )
        trained = Forecaster(trained.model, trained.schema, trained.network, trained.covariates)
    model, network = trained.model, trained._network
    if model._options is None:
        raise InputError(
            "This model was put together by hand, so nothing says how to build it again. Save its "
            "state_dict, or make it with torchfjm.training.build_model."
        )
    if network and network.module and init_args is not None:
        network = Network.of(network.module, network.described.covariates, init_args)
    record = ForecasterRecord(
        data=trained.schema,
        model=model._options,
        own_families=sorted(OWN_FAMILIES.keys() & model._options.families.values()),
        network=network.described if network else None,
        smoothing_weights=list(model.smoothing_weights),
    )
    with room_for_model(Path(folder), overwrite):
        write_model(Path(folder), record, tensors_of(model, network))


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {x.removeprefix(prefix): y for x, y in tensors.items() if x.startswith(prefix)}
