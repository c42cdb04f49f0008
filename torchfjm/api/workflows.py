"""The functions that users call: fit, select and evaluate."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

from torchfjm.api import run_folder
from torchfjm.api.evaluation import Evaluation, evaluate_forecasts, with_rivals
from torchfjm.api.fitting import Fitting, require_one_process, was_fitted_to
from torchfjm.api.hyperparameters import log_selection
from torchfjm.api.joint_run import TENSORBOARD
from torchfjm.api.keywords import Association, FitKeywords, SelectKeywords
from torchfjm.api.network_run import NetworkFitting
from torchfjm.api.selection import SEARCHED, Selection, select_model
from torchfjm.api.tickets import is_own, job_ticket
from torchfjm.config import Config
from torchfjm.data.cohort import Cohort
from torchfjm.data.covariates.log_risk import ById
from torchfjm.data.formats.writing import write_csv
from torchfjm.data.key_help import with_key_help
from torchfjm.errors import FitWarning, InputError
from torchfjm.options import EvaluateOptions, FitOptions, ModelOptions, SelectOptions, split_options
from torchfjm.results.curves import as_times
from torchfjm.results.fit import Fit
from torchfjm.results.forecaster import Forecaster
from torchfjm.specify.formulas import with_groups
from torchfjm.training.process_state import taking_turns
from torchfjm.training.requeue import requeue_on_signal
from torchfjm.training.trainer import uses_several_processes


@with_key_help(ModelOptions, FitOptions, Config)
def fit(
    cohort: Cohort,
    *,
    trainer: Mapping[str, Any] | None = None,
    output: str | PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    log_risk: ById | None = None,
    **options: Unpack[FitKeywords],
) -> Fit:
    """Fit the functional joint model to a cohort.

    Args:
        cohort: The subjects to fit, from `Cohort.from_frame` or `Cohort.from_file`.
        trainer: Arguments for Lightning's `Trainer`, as in `{"accelerator": "gpu"}`.
        output: A folder for the run, which gets the saved model, its tables, a report, logs and a
            checkpoint. By default nothing is written.
        resume: Whether to carry on from the checkpoint in `output`.
        overwrite: Whether to replace an earlier run in `output`.
        log_risk: A term of the log hazard to hold fixed, such as a network's. It is a Series by id,
            or a frame by id with a column for each cause. Forecasts then need it too.
        **options: The keys of a config's `model` and `fit` sections.

    Returns:
        The fitted model. It is returned even if it did not converge, so look at its `converged` and
        `warnings`. Each warning is also issued as a `FitWarning`.

    Raises:
        InputError: If an option is unknown or invalid, or does not suit the cohort.

    Examples:
        >>> lines = torchfjm.fit(cohort, kind="linear", association="value")
        >>> lines.converged
        True
        >>> lines.coefficients.hazard_ratio.round(1)[["bili_value", "albumin_value"]].tolist()
        [2.9, 0.1]
    """
    if TYPE_CHECKING:  # jedi ignores Unpack, but completes the keys of a call that receives them
        _ = ModelOptions(**options), FitOptions(**options)  # type: ignore[arg-type, misc]
    folder = None if output is None else Path(output)
    config = _config(cohort, options, trainer, output=folder, report=report)
    cohort = cohort if log_risk is None else cohort.with_log_risk(log_risk)
    result, _ = run_fit(cohort, config, resume, overwrite)
    _warn(result.warnings)
    return result


@with_key_help(SelectOptions, ModelOptions, FitOptions)
def select(
    cohort: Cohort,
    shared_ranks: Iterable[int] = (1, 2, 3),
    specific_ranks: Iterable[int] = (1, 2, 3),
    *,
    associations: Sequence[Association] = (),
    families: Sequence[str] | Mapping[str, Any] = (),
    classes: int | Sequence[int] = (),
    criterion: Literal["bic", "aic", "brier"] = "bic",
    evaluate: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    **options: Unpack[SelectKeywords],
) -> Selection:
    """Fit several models to one cohort, and keep the best.

    It settles the families first, then the association, the ranks, and last the number of classes.

    Args:
        cohort: The subjects to fit.
        evaluate: For the criterion `brier`, the keys of a config's `evaluate` section, as in
            `{"landmarks": [2], "folds": 3}`.
        trainer: Arguments for Lightning's `Trainer`.
        **options: The keys of a config's `model` and `fit` sections, for all that is not searched.
            To fix an outcome's family, give it one name in `families`, in place of a list. One
            number in `classes` fixes that.

    Returns:
        A `Selection`, with the `table` of the models that were tried and the `best` fit.

    Raises:
        InputError: If there is nothing to select, or no model can be fitted.

    Examples:
        >>> selection = torchfjm.select(cohort, [1, 2], [1], method="two_step")
        >>> selection.table[["shared_rank", "specific_rank", "best"]]
           shared_rank  specific_rank   best
        0            1              1  False
        1            2              1   True
    """
    if TYPE_CHECKING:  # for jedi, as in `fit`
        _ = ModelOptions(**options), FitOptions(**options)  # type: ignore[arg-type, misc]
    fixed: dict[str, Any] = dict(options)
    if isinstance(families, Mapping):
        fixed["families"] = {x: y for x, y in families.items() if isinstance(y, str)}
        families = {x: y for x, y in families.items() if not isinstance(y, str)}
    if isinstance(classes, int):
        fixed["classes"], classes = classes, ()
    grid = {
        "classes": classes,
        "shared_ranks": shared_ranks,
        "specific_ranks": specific_ranks,
        "criterion": criterion,
    }
    search = SelectOptions.parse(
        grid | {"associations": associations, "families": families}, "select"
    )
    protocol = EvaluateOptions.parse(evaluate or {}, "evaluate")
    config = _config(cohort, fixed, trainer, select=search, evaluate=protocol)
    with requeue_on_signal(), taking_turns():
        selection = select_model(cohort, config)
    _warn(selection.best.warnings)
    return selection


@with_key_help(EvaluateOptions, ModelOptions, FitOptions)
def evaluate(
    cohort: Cohort,
    landmarks: Sequence[float] | None = None,
    horizons: Sequence[float] | None = None,
    *,
    folds: int = 5,
    split: Literal["random", "id"] = "random",
    resamples: int = 200,
    test: Any = None,
    model: Forecaster | None = None,
    log_risk: ById | None = None,
    trainer: Mapping[str, Any] | None = None,
    repeats: int = 1,
    against: Mapping[str, Mapping[str, Any]] | None = None,
    level: float = 0.95,
    **options: Unpack[FitKeywords],
) -> Evaluation:
    """Score a model's forecasts for subjects that it has not seen, beside two plain Cox models.

    It cross-validates by subject, unless there are `test` subjects. One Cox model has the
    covariates alone, and the other adds each outcome's last value before the landmark.

    Args:
        cohort: The subjects to cross-validate on or, with `test`, to train on.
        test: Other subjects to score in place of cross-validation, as a cohort, a frame or a file.
        model: A model that has been trained on `cohort`, to score as it is. It needs `test`. By
            default a model is fitted with `options`.
        log_risk: A network's term of the log hazard for the test subjects, by id. It needs `model`.
        trainer: Arguments for Lightning's `Trainer`.
        **options: The keys of a config's `model` and `fit` sections, which say what to fit.

    Returns:
        An `Evaluation`, whose `table` has the AUC, Brier score and concordance of each model at
        each landmark and horizon.

    Raises:
        InputError: If nobody is at risk at a landmark, or a training fold cannot be fitted.

    Examples:
        >>> result = torchfjm.evaluate(cohort, [2], [3], folds=2, resamples=0, method="two_step")
        >>> result.table[["model", "n_cases", "auc"]].round(2)
                        model  n_cases   auc
        0       two-step MFMM       55  0.92
        1   Cox on covariates       55  0.62
        2  Cox on last values       55  0.91
    """
    if TYPE_CHECKING:  # for jedi, as in `fit`
        _ = ModelOptions(**options), FitOptions(**options)  # type: ignore[arg-type, misc]
    if (model is not None and test is None) or (log_risk is not None and model is None):
        raise InputError("log_risk needs a trained model, and that needs test subjects. Give them.")
    keys = {
        "landmarks": _listed(landmarks),
        "horizons": _listed(horizons),
        "folds": folds,
        "split": split,
    }
    more = {"resamples": resamples, "repeats": repeats, "against": against or {}, "level": level}
    protocol = EvaluateOptions.parse({**keys, **more})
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
    shows_progress: bool = True,
) -> tuple[Fit, bool]:
    """The fit, and whether this is the first of the processes, which alone writes.

    `show` gets the fit once its model is saved, before any figure is drawn.
    """
    folder = config.output
    if resume and folder is None:
        raise InputError("There is nothing to resume from. Give the run's folder as output.")
    if folder is None:
        fitting = Fitting(cohort, config.model, config.fit, config.trainer)
        return fitting.run(), fitting.is_first
    ticket = job_ticket("fit", config, cohort)
    if is_own(run_folder.latest(folder), ticket):
        # The flags were for what the job first found there. Two steps leave nothing to resume.
        resume = config.fit.method != "two_step"
        overwrite = not resume
    if not uses_several_processes(config.trainer):
        run_folder.check_free(folder, resume, overwrite)  # two steps are taken in the set-up
    work, source = run_folder.workplace(folder, resume), run_folder.latest(folder)
    places = work, source if resume else None
    trainer = config.trainer | ({} if shows_progress else {"enable_progress_bar": False})
    running = (
        NetworkFitting(cohort, config.model_copy(update={"trainer": trainer}), *places)
        if config.network.class_path
        else Fitting(cohort, config.model, config.fit, trainer, *places)
    )
    if not running.is_first:
        return running.run(), False
    with ExitStack() as stack:
        refusal = None
        try:
            run_folder.check_free(folder, resume, overwrite)
            stack.enter_context(run_folder.run_in(folder).locked())
            run_folder.claim(folder, work, config, resume, ticket)
        except InputError as error:
            refusal = error
        result = running.run(refusal)
        result._write(work)
        show(result)
        run_folder.write_results(work, result, running.cohort, config)
        run_folder.conclude(folder, work, config, cohort, overwrite or source != folder)
    return result, True


@taking_turns()
def run_selection(cohort: Cohort, config: Config, overwrite: bool) -> Selection:
    """Select, and leave the best fit in the config's folder as a run, with the table."""
    folder = config.output
    assert folder is not None
    ticket = job_ticket("select", config, cohort)
    overwrite = overwrite or is_own(run_folder.latest(folder), ticket)
    with run_folder.run_in(folder).locked():
        run_folder.check_free(folder, False, overwrite)
        table, best = select_model(cohort, config)
        keys = SEARCHED if config.select.associations or config.select.families else SEARCHED[:2]
        ranks = best.record.model.model_dump(include=set(keys))
        chosen = config.model_copy(update={"model": config.model.model_copy(update=ranks)})
        run_folder.claim(folder, work := run_folder.workplace(folder, False), chosen, False, ticket)
        write_csv(table, work / "selection.csv")
        best._write(work)
        fitted = run_folder.training_cohort(best, cohort)
        log_selection(work / TENSORBOARD, chosen, Selection(table, best))
        run_folder.write_results(work, best, fitted, chosen)
        run_folder.conclude(folder, work, chosen, cohort, overwrite)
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
    options = model.record.model if isinstance(model, Fit) else config.model
    cohort, test = with_groups(cohort, options), test and with_groups(test, options)
    keys = config.model.model_dump(exclude_unset=True) | config.fit.model_dump(exclude_unset=True)
    rivals = {name: split_options(keys | x) for name, x in config.evaluate.against.items()}

    def scored(
        options: ModelOptions, fit: FitOptions, model: Forecaster | None = None
    ) -> Evaluation:
        def train(subjects: Cohort) -> Forecaster:
            whole = fit.model_copy(update={"validation": 0, "intervals": "wald"})
            quiet = config.trainer | {"enable_progress_bar": False}
            return model or Fitting(subjects, options, whole, quiet).run()

        protocol = config.evaluate.model_copy(update={"resamples": 0} if rivals else {})
        given = log_risk if model else None
        return evaluate_forecasts(cohort, protocol, train, test, config.fit.seed, given)

    result = scored(config.model, config.fit, model)
    if rivals and result._scoring and len(result.risks):
        result._scoring = result._scoring._replace(resamples=config.evaluate.resamples)
        result = with_rivals(result, {name: scored(*each) for name, each in rivals.items()})
    if isinstance(model, Fit) and not was_fitted_to(model, cohort):
        result.warnings.append(
            f"The model was not fitted to this cohort of {cohort.n_subjects:,} subjects, but to "
            f"other data of {model.record.counts.n_subjects:,}. If those include test subjects, "
            "these scores are not held out. Give the cohort that it was fitted to."
        )
    return result


def _config(cohort: Cohort, options: Mapping[str, Any], trainer: Any, **sections: Any) -> Config:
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
