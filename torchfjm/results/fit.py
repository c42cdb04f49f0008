"""The fitted model that the user holds."""

import math
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchfjm.errors import FitWarning, InputError
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.estimation.optimise.criteria import Changes
from torchfjm.nn.joint import JointModel
from torchfjm.results.forecaster import Forecaster
from torchfjm.results.record import Record
from torchfjm.results.saving import FILE_NAME, damaged, read_model, write_model
from torchfjm.results.summary import format_summary
from torchfjm.results.tables import coefficient_table, parameter_table, summary_dict
from torchfjm.specify.build import assemble
from torchfjm.storage import exists


class Fit(Forecaster):
    """A fitted model with its standard errors. It holds no subject's rows.

    `model` is the `nn.Module`, on the CPU. `record` has the options, counts and results that are
    saved with it.
    """

    def __init__(self, model: JointModel, record: Record, covariance: Covariance) -> None:
        super().__init__(model, record.data)
        self.record = record
        self._covariance: Covariance = Covariance(*(part.cpu() for part in covariance))
        self._plug_in = record.fit.method == "two_step"

    @property
    def log_likelihood(self) -> float:
        """In the user's units, and without any penalty."""
        return self.record.log_likelihood

    @property
    def df(self) -> float:
        """The number of free parameters; with smoothing, the effective number."""
        return self.record.df

    @property
    def aic(self) -> float:
        return 2 * (self.df - self.log_likelihood)

    @property
    def bic(self) -> float:
        return math.log(self.record.counts.n_subjects) * self.df - 2 * self.log_likelihood

    @property
    def converged(self) -> bool:
        return self.record.converged

    @property
    def iterations(self) -> int:
        return len(self.record.history)

    @property
    def warnings(self) -> list[str]:
        return list(self.record.warnings)

    @property
    def history(self) -> pd.DataFrame:
        """The log likelihood and the paper's three criteria, by iteration."""
        index = pd.RangeIndex(1, self.iterations + 1, name="iteration")
        return pd.DataFrame(self.record.history, index, ["log_likelihood", *Changes._fields])

    @property
    def coefficients(self) -> pd.DataFrame:
        """By term: estimate, std_error, hazard_ratio, its 95% limits, and p_value."""
        return coefficient_table(self.model, self.record)

    @property
    def parameters(self) -> pd.DataFrame:
        """The scales, noise variances and eigenvalues, with standard errors and 95% limits."""
        return parameter_table(self.model, self.record)

    def summary(self) -> str:
        """The fit as text to print."""
        return format_summary(self.to_dict(), self.record, self.coefficients, self.parameters)

    def to_dict(self) -> dict[str, Any]:
        """What summary.json holds."""
        names = ("converged", "warnings", "iterations", "log_likelihood", "df", "aic", "bic")
        return {name: getattr(self, name) for name in names} | summary_dict(self.model, self.record)

    def save(self, folder: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the fit to `folder`, for `torchfjm.load`."""
        if exists(Path(folder) / FILE_NAME) and not overwrite:
            raise InputError(
                f"{folder} already holds a saved model. Choose another folder, or pass "
                "overwrite=True."
            )
        tensors = {f"model.{name}": value for name, value in self.model.state_dict().items()}
        tensors |= {f"covariance_{name}": x for name, x in self._covariance._asdict().items()}
        write_model(Path(folder), self.record, tensors)

    def _caution(self) -> None:
        if not self.converged:
            warnings.warn(self.warnings[0], FitWarning, stacklevel=3)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        return (
            f"Fit({self.record.counts.n_subjects} subjects, {state}, "
            f"log_likelihood={self.log_likelihood:.2f}, df={self.df:.4g})"
        )


@torch.inference_mode(False)
def load(folder: str | PathLike[str]) -> Fit:
    """Open a run's folder, or one that `Fit.save` wrote."""
    record, tensors = read_model(Path(folder))
    try:
        covariance = Covariance(*(tensors.pop(f"covariance_{x}") for x in Covariance._fields))
        model = assemble(record.data, record.model)
        model.load_state_dict({name.removeprefix("model."): x for name, x in tensors.items()})
    except (KeyError, RuntimeError) as error:
        raise damaged(Path(folder), "its tensors do not match its description") from error
    fit = Fit(model, record, covariance)
    fit._caution()
    return fit
