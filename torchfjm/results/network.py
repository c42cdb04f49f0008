"""A model's network: running it on subjects' inputs, and giving them its outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import default_collate

from torchfjm.code import construct, names_code
from torchfjm.data.covariates.added import under_schema, without_covariates
from torchfjm.data.panel import Panel
from torchfjm.data.schema import Schema
from torchfjm.errors import InputError
from torchfjm.nn.predictors.neural import evaluating
from torchfjm.nn.predictors.outputs import require_finite, split_outputs
from torchfjm.results.record import SavedNetwork

INPUTS_AT_ONCE = 128
Subjects = TypeVar("Subjects", bound=Panel)


class Network(NamedTuple):
    described: SavedNetwork
    module: nn.Module | None
    """None if it was loaded without its class."""
    saved_weights: Mapping[str, Tensor] = {}

    @classmethod
    def of(cls, module: nn.Module, covariates: Sequence[str], init_args: Any = None) -> "Network":
        described = {"name": type(module).__name__, "covariates": list(covariates)}
        return cls(SavedNetwork.parse(described | {"init_args": init_args or {}}), module)

    @property
    def weights(self) -> Mapping[str, Tensor]:
        return self.saved_weights if self.module is None else self.module.state_dict()

    def apply(self, panel: Subjects, schema: Schema, inputs: Any) -> Subjects:
        """The subjects under the model's `schema`, with the outputs where that has them."""
        names = self.described.covariates
        if self.module is None:
            raise InputError(
                "This model was loaded without its network. Give torchfjm.load the class, as in "
                f"network={self.described.name}, or give the command --allow-code."
            )
        without_covariates(schema, names).require_same(without_covariates(panel.schema, names))
        index, items = _by_id(inputs, panel)
        values, log_risk = split_outputs(run(self.module, items), len(names))
        if names and index.nlevels > 1:
            raise InputError("This network gives covariates, so it takes one input a subject.")
        panel = under_schema(panel, schema, names, values.numpy()) if names else panel
        if log_risk is not None:
            panel = panel.with_log_risk(pd.DataFrame(log_risk.numpy(), index))
        return replace(panel, has_network_outputs=True)


@torch.no_grad()
def run(network: nn.Module, items: Sequence[Any]) -> Tensor:
    """Its outputs in evaluation mode, in float64 on the CPU."""
    like, parts = next(network.parameters(), torch.zeros(())), []

    def moved(x: Any) -> Any:
        if isinstance(x, Tensor):
            return x.to(like.device, like.dtype if x.is_floating_point() else None)
        if isinstance(x, Mapping):
            return {key: moved(each) for key, each in x.items()}
        return list(map(moved, x)) if isinstance(x, list | tuple) else x

    with evaluating(network):
        for at in range(0, len(items), INPUTS_AT_ONCE):
            some = items[at : at + INPUTS_AT_ONCE]
            try:
                parts.append(network(moved(default_collate(list(some)))))
            except (RuntimeError, TypeError) as error:
                raise InputError(
                    f"{type(network).__name__} cannot take these inputs: {error!s:.200}. Give them "
                    "in the shape that it was made for."
                ) from error
            split_outputs(parts[-1], 0)
    if len(outputs := torch.cat(parts)) != len(items):
        raise InputError(
            f"The network gave {len(outputs)} rows for {len(items)} inputs. Keep its first axis."
        )
    return require_finite(outputs).to("cpu", torch.float64)


def rebuilt(given: Any, init_args: Any, weights: Mapping[str, Tensor]) -> nn.Module:
    """A module, or a new one of a class, with the saved weights and in evaluation mode."""
    if isinstance(given, type) and names_code(init_args):
        raise InputError(
            f"The arguments of {given.__name__} name other classes, which a saved model never "
            "imports. Make the network yourself, and give that in place of its class."
        )
    module = construct(given, init_args) if isinstance(given, type) else given
    if not isinstance(module, nn.Module):
        raise InputError(f"Give a torch.nn.Module or its class, not {given!r:.60}.")
    ours = module.state_dict()
    for name in sorted(ours.keys() | weights.keys()):
        mine, saved = ours.get(name), weights.get(name)
        if (
            mine is None
            or saved is None
            or not (nn.parameter.is_lazy(mine) or mine.shape == saved.shape)
        ):
            raise InputError(
                f"This {type(module).__name__} differs from the saved network at {name!r}. Make "
                "it with the arguments that it was trained with."
            )
    for dtype in list({x.dtype for x in weights.values() if x.is_floating_point()})[:1]:
        module.to(dtype)
    module.load_state_dict(weights)
    return module.eval()


def _by_id(inputs: Any, panel: Panel) -> tuple[pd.Index, list[Any]]:
    if isinstance(inputs, pd.DataFrame):
        if not inputs.index.is_unique:
            raise InputError("inputs lists an id twice. Give one row a subject.")
        inputs = dict(zip(inputs.index, inputs.to_numpy(float, copy=True), strict=True))
    if not isinstance(inputs, Mapping | pd.Series):
        if not hasattr(inputs, "__len__") or len(inputs) != panel.n_subjects:
            raise InputError(
                f"There are {panel.n_subjects} subjects. Give inputs as a dictionary by id, or one "
                "for each in the order of their ids."
            )
        inputs = {id_: inputs[at] for at, id_ in enumerate(panel.ids.tolist())}
    ids, keys = dict.fromkeys(panel.ids.tolist()), list(inputs.keys())
    if keys and isinstance(keys[0], tuple):
        keys = [key for key in keys if key[0] in ids]
        lacking = ids.keys() - {key[0] for key in keys}
    else:
        keys, lacking = panel.ids.tolist(), ids.keys() - set(keys)
    if lacking:
        raise InputError(f"inputs has nothing for subject {min(lacking)}. Add their input.")
    index = pd.Index(keys)
    if not index.is_unique:
        raise InputError("These subjects repeat an id. Apply the network before resampling them.")
    return index, [np.array(x) if isinstance(x := inputs[key], np.ndarray) else x for key in keys]
