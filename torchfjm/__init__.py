"""The functional joint model of sparse biomarkers and a time to event.

Names load on first use, so that `torchfjm --help` imports no torch and `torchfjm.nn` no Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchfjm.errors import DataWarning, FitWarning, InputError
from torchfjm.version import __version__ as __version__

if TYPE_CHECKING:
    from torchfjm import datasets, metrics, nn, plots, report, simulate, training
    from torchfjm.api.comparison import compare
    from torchfjm.api.evaluation import compare_forecasts
    from torchfjm.api.export import to_latex, to_markdown
    from torchfjm.api.resampling import bootstrap, pool
    from torchfjm.api.workflows import evaluate, fit, select
    from torchfjm.data.cohort import Cohort
    from torchfjm.results.fit import Fit
    from torchfjm.results.forecaster import Forecaster
    from torchfjm.results.loading import load, save

__all__ = [
    "Cohort",
    "DataWarning",
    "Fit",
    "FitWarning",
    "Forecaster",
    "InputError",
    "bootstrap",
    "compare",
    "compare_forecasts",
    "datasets",
    "evaluate",
    "fit",
    "load",
    "metrics",
    "nn",
    "plots",
    "pool",
    "report",
    "save",
    "select",
    "simulate",
    "to_latex",
    "to_markdown",
    "training",
]

_HOMES = {
    "Cohort": "data.cohort",
    "Fit": "results.fit",
    "Forecaster": "results.forecaster",
    "bootstrap": "api.resampling",
    "compare": "api.comparison",
    "compare_forecasts": "api.evaluation",
    "pool": "api.resampling",
    "evaluate": "api.workflows",
    "fit": "api.workflows",
    "load": "results.loading",
    "save": "results.loading",
    "select": "api.workflows",
    "to_latex": "api.export",
    "to_markdown": "api.export",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"torchfjm.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"torchfjm.{name}")
    raise AttributeError(f"module 'torchfjm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
