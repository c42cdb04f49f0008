"""Inference from many fits: the bootstrap, and Rubin's rules for multiple imputation."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from torchfjm.api.fitting import Fitting, hold_out, require_one_process, was_fitted_to
from torchfjm.data.cohort import Cohort
from torchfjm.errors import DataWarning, FitWarning, InputError
from torchfjm.levels import at_level, tail
from torchfjm.metrics.bootstrap import MOST_UNDEFINED
from torchfjm.metrics.inputs import check_positive_integer
from torchfjm.parallel import in_processes
from torchfjm.results.answers.estimates import as_numbers
from torchfjm.results.fit import Fit
from torchfjm.training.process_state import taking_turns


class Bootstrap(NamedTuple):
    """What `bootstrap` gives.

    Attributes:
        table: A row for each number, with the fit's own `estimate`, the bootstrap's `std_error`,
            and the percentile limits `lower` and `upper`.
        draws: The numbers of each resample that succeeded, as a row under its number.
        failures: Why each of the other resamples failed, as a Series by its number.
    """

    table: pd.DataFrame
    draws: pd.DataFrame
    failures: pd.Series


@taking_turns()
def bootstrap(
    fit: Fit,
    cohort: Cohort,
    statistic: Callable[[Fit, Cohort], Any] | None = None,
    *,
    resamples: int = 200,
    seed: int = 0,
    level: float = 0.95,
    trainer: Mapping[str, Any] | None = None,
) -> Bootstrap:
    """Refit a model to resampled subjects, side by side on the machine's cores.

    A refit that is refused or does not converge is counted as a failure, with a warning.

    Args:
        fit: The model to refit, whose options are kept.
        cohort: The subjects that it was fitted to.
        statistic: From a refit and its cohort to a number, a dictionary or a Series of numbers, or
            a table such as `restricted_mean` gives. By default it is all the `estimates`.
        resamples: The number of refits.
        seed: The seed of the resampling.
        level: The coverage of the limits.
        trainer: Arguments for Lightning's `Trainer`.

    Returns:
        The `table` of intervals, the `draws` behind them, and the `failures`. If over a tenth fail,
        the rest are too selected to give an interval, and the limits are NaN.

    Examples:
        >>> quick = torchfjm.fit(cohort, method="two_step")
        >>> result = torchfjm.bootstrap(quick, cohort, resamples=3)
        >>> result.table.columns.tolist(), len(result.draws), len(result.failures)
        (['estimate', 'std_error', 'lower', 'upper'], 3, 0)
    """
    check_positive_integer("resamples", resamples)
    chances, settings = [tail(level), 1 - tail(level)], dict(trainer or {})
    require_one_process(settings, "Each refit")
    if not isinstance(fit, Fit) or not isinstance(cohort, Cohort) or fit.record.recalibration:
        raise InputError("Give a fit from torchfjm.fit, and then the cohort that it was fitted to.")
    if not was_fitted_to(fit, cohort):
        raise InputError(
            "The model was not fitted to this cohort. Give the one that it was fitted to."
        )
    if cohort.n_subjects != fit.record.counts.n_subjects:
        cohort = hold_out(cohort, fit.record.fit)[0]
    measure = statistic or (lambda refit, _: refit.estimates())
    estimate, model = as_numbers(measure(fit, cohort)), fit.record.model
    options = fit.record.fit.model_copy(update={"validation": 0, "intervals": "wald"})

    def refit(number: int) -> pd.Series | str:
        chosen = np.random.default_rng([seed, number]).integers(
            cohort.n_subjects, size=cohort.n_subjects
        )
        subjects = replace(cohort.subset(chosen), ids=np.arange(cohort.n_subjects))
        try:
            with warnings.catch_warnings():
                for category in (DataWarning, FitWarning):
                    warnings.simplefilter("ignore", category)
                found = Fitting(
                    subjects, model, options, settings | {"enable_progress_bar": False}
                ).run()
                return (
                    as_numbers(measure(found, subjects)) if found.converged else found.warnings[0]
                )
        except (InputError, RuntimeError) as error:
            return str(error)

    hidden = None if settings.get("enable_progress_bar", True) else True
    each = in_processes(refit, range(resamples), cohort.n_subjects)
    done = dict(enumerate(tqdm(each, "Resamples", resamples, leave=False, disable=hidden)))
    failures = pd.Series({at: x for at, x in done.items() if isinstance(x, str)}, dtype=object)
    rows = {
        at: x.reindex(estimate.index).to_numpy() for at, x in done.items() if not isinstance(x, str)
    }
    draws = pd.DataFrame(list(rows.values()), list(rows), estimate.index, float)
    lower, upper = draws.quantile(chances).to_numpy()
    table = pd.DataFrame({"std_error": draws.std(), "lower": lower, "upper": upper})
    table[draws.count() < (1 - MOST_UNDEFINED) * resamples] = np.nan
    table.insert(0, "estimate", estimate)
    if len(failures):
        message = (
            f"{len(failures):,} of {resamples:,} resamples failed. The first: {failures.iloc[0]}"
        )
        warnings.warn(message, FitWarning, stacklevel=3)
    return Bootstrap(at_level(table, level), draws, failures)


def pool(results: Sequence[Fit] | Sequence[pd.DataFrame], level: float = 0.95) -> pd.DataFrame:
    """Pool the results of multiply imputed cohorts, by Rubin's rules.

    Args:
        results: A fit for each imputation, whose hazard coefficients and fixed effects are pooled.
            Or a table for each, with the columns `estimate` and `std_error`, on a scale where the
            estimate is about normal.
        level: The coverage of the limits.

    Returns:
        A frame with the pooled `estimate`, its `std_error`, `lower`, `upper` and `p_value`. They
        use Student's t with Rubin's `df`. `missing_information` is the share of the information
        that the missing values cost.

    Raises:
        InputError: If there are under two, their terms differ, or a fit did not converge.

    Examples:
        >>> each = [pd.DataFrame({"estimate": [x], "std_error": [0.5]}) for x in (1.0, 1.2, 1.4)]
        >>> torchfjm.pool(each).round(2)
           estimate  std_error  lower  upper  p_value    df  missing_information
        0       1.2       0.55    0.1    2.3     0.03  64.7                  0.2
    """
    from scipy.stats import t

    tables = list(map(_to_pool, results)) if isinstance(results, list | tuple) else []
    if len(tables) < 2:
        raise InputError("Give a list with a fit or a table for each of two or more imputations.")
    if not all(x.index.equals(tables[0].index) for x in tables):
        raise InputError("These results have other terms. Fit the same model to each imputation.")
    estimates, errors = (
        np.array([x[name] for x in tables], float) for name in ("estimate", "std_error")
    )
    count, mean = len(tables), estimates.mean(0)
    between = (1 + 1 / count) * estimates.var(0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt((errors**2).mean(0) + between)
        df = (count - 1) / (share := between / error**2) ** 2
        margin, p_value = t.isf(tail(level), df) * error, 2 * t.sf(np.abs(mean) / error, df)
    columns = {"estimate": mean, "std_error": error, "lower": mean - margin, "upper": mean + margin}
    columns |= {
        "p_value": p_value,
        "df": df,
        "missing_information": share + (1 - share) * 2 / (df + 3),
    }
    return at_level(pd.DataFrame(columns, tables[0].index), level)


def _to_pool(result: Any) -> pd.DataFrame:
    if isinstance(result, Fit):
        if not result.converged:
            raise InputError(f"A fit cannot be pooled. {result.warnings[0]}")
        return result.estimates().iloc[: len(result.coefficients) + len(result.fixed_effects)]
    if not isinstance(result, pd.DataFrame) or not {"estimate", "std_error"} <= set(result):
        raise InputError("Give fits, or tables with the columns `estimate` and `std_error`.")
    labels = list(result.columns[: list(result.columns).index("estimate")])
    return result.set_index(labels) if labels else result
