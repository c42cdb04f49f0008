"""A whole run: the fit, and its folder if one is wanted."""

import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from torchfjm import run_folder
from torchfjm.api.fitting import Fitting
from torchfjm.api.result import Fit
from torchfjm.config import Config
from torchfjm.data.cohort import Cohort
from torchfjm.errors import FitWarning, InputError
from torchfjm.options import split_options


def fit(
    cohort: Cohort,
    *,
    trainer: Mapping[str, Any] | None = None,
    output: str | PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Fit:
    """Fit the functional joint model.

    `options` are any keys of a config's `model` and `fit` sections, and `trainer` holds arguments
    for Lightning. Nothing is written unless `output` names a folder for the run.
    """
    if not isinstance(cohort, Cohort):
        raise InputError(
            f"Expected a Cohort, not a {type(cohort).__name__}. Make one with Cohort.from_frame."
        )
    model, fit_options = split_options(options)
    config = Config(
        data=cohort.schema.options(),
        model=model,
        fit=fit_options,
        trainer=dict(trainer or {}),
        output=None if output is None else Path(output),
    )
    result = run(cohort, config, resume, overwrite)
    for message in result.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


def run(cohort: Cohort, config: Config, resume: bool = False, overwrite: bool = False) -> Fit:
    folder = config.output
    if folder is None:
        if resume:
            raise InputError("There is nothing to resume from. Give the run's folder as output.")
        return Fitting(cohort, config.model, config.fit, config.trainer).run()
    run_folder.check_free(folder, resume, overwrite)
    fitting = Fitting(cohort, config.model, config.fit, config.trainer, folder, resume)
    run_folder.claim(folder, config, resume, overwrite)
    result = fitting.run()
    run_folder.write_results(folder, result, cohort)
    return result
