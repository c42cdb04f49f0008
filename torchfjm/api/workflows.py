"""The functions that users call: fit, select and evaluate."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from torchfjm.api import run_folder
from torchfjm.api.evaluation import Evaluation, evaluate_forecasts
from torchfjm.api.fitting import Fitting, require_one_process
from torchfjm.api.selection import SEARCHED, Selection, select_model
from torchfjm.config import Config
from torchfjm.data.cohort import Cohort
from torchfjm.data.formats.writing import write_csv
from torchfjm.data.outside import ById
from torchfjm.errors import FitWarning, InputError
from torchfjm.options import EvaluateOptions, SelectOptions, split_options
from torchfjm.results.curves import as_times
from torchfjm.results.fit import Fit
from torchfjm.results.forecaster import Forecaster
from torchfjm.training.process_state import taking_turns
from torchfjm.training.requeue import requeue_on_signal
from torchfjm.training.trainer import uses_several_processes


def fit(
    cohort: Cohort,
    *,
    trainer: Mapping[str, Any] | None = None,
    output: str | PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    log_risk: ById | None = None,
    **options: Any,
) -> Fit:
    """Fit the functional joint model.

    `options` are any keys of a config's `model` and `fit` sections, and `trainer` holds arguments
    for Lightning. Nothing is written unless `output` names a folder for the run, which has no
    figures if `report` is false. `log_risk` is a term of the log hazard to hold fixed, such as a
    network's, as `Cohort.with_log_risk` takes it.
    """
    folder = None if output is None else Path(output)
    config = _config(cohort, options, trainer, output=folder, report=report)
    cohort = cohort if log_risk is None else cohort.with_log_risk(log_risk)
    result, _ = run_fit(cohort, config, resume, overwrite)
    _warn(result.warnings)
    return result


def select(
    cohort: Cohort,
    shared_ranks: Iterable[int] = (1, 2, 3),
    specific_ranks: Iterable[int] = (1, 2, 3),
    *,
    associations: Sequence[Any] = (),
    families: Sequence[str] | Mapping[str, Any] = (),
    criterion: str = "bic",
    evaluate: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    **options: Any,
) -> Selection:
    """Fit several models of one cohort, and keep the best.

    It settles the families first, then the association, and then the ranks.

    Args:
        cohort: The subjects to fit.
        shared_ranks: The shared ranks to try, each with every one of the specific ranks.
        specific_ranks: The specific ranks to try.
        associations: Values of `association` to try, such as `["full", "value"]`.
        families: Families to try, among which "serial" is Gaussian with serial noise. A list is for
            all the continuous outcomes at once. A mapping gives each outcome a list, or one name
            that then holds throughout.
        criterion: "bic", "aic", or "brier" for the cross-validated Brier score.
        evaluate: For "brier", keys of a config's `evaluate`, such as `landmarks` and `folds`.
        trainer: Arguments for Lightning's Trainer.
        **options: As for `fit`.

    Returns:
        The `table` of the models that were tried, and the `best` fit.
    """
    if isinstance(families, Mapping):
        options["families"] = {x: y for x, y in families.items() if isinstance(y, str)}
        families = {x: y for x, y in families.items() if not isinstance(y, str)}
    grid = {"shared_ranks": shared_ranks, "specific_ranks": specific_ranks, "criterion": criterion}
    search = SelectOptions.parse(
        grid | {"associations": associations, "families": families}, "select"
    )
    protocol = EvaluateOptions.parse(evaluate or {}, "evaluate")
    config = _config(cohort, options, trainer, select=search, evaluate=protocol)
    with requeue_on_signal(), taking_turns():
        selection = select_model(cohort, config)
    _warn(selection.best.warnings)
    return selection


def evaluate(
    cohort: Cohort,
    landmarks: Sequence[float] | None = None,
    horizons: Sequence[float] | None = None,
    *,
    folds: int = 5,
    split: str = "random",
    resamples: int = 200,
    test: Any = None,
    model: Forecaster | None = None,
    log_risk: ById | None = None,
    trainer: Mapping[str, Any] | None = None,
    **options: Any,
) -> Evaluation:
    """Score held-out forecasts, beside two plain Cox models. `options` are as for `fit`.

    It cross-validates, unless `test` is a cohort, frame or file of other subjects. With `test`, a
    `model` already trained on `cohort` is scored as it is, with a network's `log_risk` by id.
    """
    if (model is not None and test is None) or (log_risk is not None and model is None):
        raise InputError("log_risk needs a trained model, and that needs test subjects. Give them.")
    keys = {
        "landmarks": _listed(landmarks),
        "horizons": _listed(horizons),
        "folds": folds,
        "split": split,
    }
    protocol = EvaluateOptions.parse({**keys, "resamples": resamples})
    config = _config(cohort, options, trainer, evaluate=protocol)
    if test is not None and not isinstance(test, Cohort):
        test = Cohort.from_schema(cohort.schema, test)
    if model is None and test is not None and test.has_log_risk != cohort.has_log_risk:
        raise InputError("Give a log_risk to both the cohort and the test subjects, or to neither.")
    evaluation = run_evaluation(cohort, config, test, model, log_risk)
    _warn(evaluation.warnings)
    return evaluation


@requeue_on_signal()
@taking_turns()
def run_fit(
    cohort: Cohort,
    config: Config,
    resume: bool,
    overwrite: bool,
    show: Callable[[Fit], None] = lambda _: None,
) -> tuple[Fit, bool]:
    """The fit, and whether this is the first of the processes, which alone writes.

    `show` gets the fit once its model is saved, before any figure is drawn.
    """
    folder = config.output
    if resume and folder is None:
        raise InputError("There is nothing to resume from. Give the run's folder as output.")
    ticket = run_folder.job_ticket("fit", config, cohort) if folder else None
    if folder and run_folder.is_own(folder, ticket):
        # The flags were for what the job first found there. Two steps leave nothing to resume.
        resume = config.fit.method != "two_step"
        overwrite = not resume
    if folder and not uses_several_processes(config.trainer):
        run_folder.check_free(folder, resume, overwrite)  # two steps are taken in the set-up
    fitting = Fitting(cohort, config.model, config.fit, config.trainer, folder, resume)
    first, refusal = fitting.is_first, None
    if folder and first:
        try:
            run_folder.check_free(folder, resume, overwrite)
            run_folder.claim(folder, config, resume, overwrite, ticket)
        except InputError as error:
            refusal = error
    result = fitting.run(refusal)
    if folder and first:
        result.save(folder, overwrite=True)
        show(result)
        run_folder.write_results(folder, result, fitting.cohort, config.report)
    return result, first


@taking_turns()
def run_selection(cohort: Cohort, config: Config, overwrite: bool) -> Selection:
    """Select, and leave the best fit in the config's folder as a run, with the table."""
    assert config.output is not None
    ticket = run_folder.job_ticket("select", config, cohort)
    overwrite = overwrite or run_folder.is_own(config.output, ticket)
    run_folder.check_free(config.output, False, overwrite)
    table, best = select_model(cohort, config)
    keys = SEARCHED if config.select.associations or config.select.families else SEARCHED[:2]
    ranks = best.record.model.model_dump(include=set(keys))
    chosen = config.model_copy(update={"model": config.model.model_copy(update=ranks)})
    run_folder.claim(config.output, chosen, False, overwrite, ticket)
    write_csv(table, config.output / "selection.csv")
    best.save(config.output, overwrite=True)
    fitted = run_folder.training_cohort(best, cohort)
    run_folder.write_results(config.output, best, fitted, config.report)
    return Selection(table, best)


@requeue_on_signal()
@taking_turns()
def run_evaluation(
    cohort: Cohort,
    config: Config,
    test: Cohort | None,
    model: Forecaster | None = None,
    log_risk: ById | None = None,
) -> Evaluation:
    require_one_process(config.trainer, "evaluate")

    def train(subjects: Cohort) -> Forecaster:
        whole = config.fit.model_copy(update={"validation": 0, "intervals": "wald"})
        quiet = config.trainer | {"enable_progress_bar": False}
        return model or Fitting(subjects, config.model, whole, quiet).run()

    return evaluate_forecasts(cohort, config.evaluate, train, test, config.fit.seed, log_risk)


def _config(cohort: Cohort, options: dict[str, Any], trainer: Any, **sections: Any) -> Config:
    if not isinstance(cohort, Cohort):
        raise InputError(
            f"Expected a Cohort, not a {type(cohort).__name__}. Make one with Cohort.from_frame."
        )
    model, fit = split_options(options)
    data = cohort.schema.options()
    return Config(data=data, model=model, fit=fit, trainer=dict(trainer or {}), **sections)


def _listed(times: Any) -> list[float] | None:
    return None if times is None else as_times(times).tolist()


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)
