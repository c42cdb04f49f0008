"""Choosing the families, the association and the ranks."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import pandas as pd
from tqdm import tqdm

from torchfjm.api.comparison import row_of, why_incomparable
from torchfjm.api.evaluation import cross_validated_brier
from torchfjm.api.fitting import Fitting, require_one_process
from torchfjm.comparators.marginal import Marginal
from torchfjm.config import Config
from torchfjm.data.cohort import Cohort
from torchfjm.data.formats.display import Display, to_html
from torchfjm.errors import InputError, suggest
from torchfjm.options import ModelOptions, SelectOptions
from torchfjm.parallel import in_processes
from torchfjm.results.export.rounding import grid_of
from torchfjm.results.fit import Fit
from torchfjm.specify.families import serial_outcomes
from torchfjm.specify.formulas import with_groups
from torchfjm.specify.resolve import smooth_baseline

RANKS = ("shared_rank", "specific_rank")
SEARCHED = (*RANKS, "association", "families", "serial", "baseline", "classes")
"""The `model` keys that a selection may change."""


class Selection(NamedTuple):
    """The models that `select` tried, and the best of them.

    Attributes:
        table: A frame with a row for each model. It has the `shared_rank` and `specific_rank`, and
            the `association`, `families` and `classes` if those were searched. Then come
            `log_likelihood`, `df`, `aic`, `bic`, `in_sample_concordance` and `converged`, with
            `cox_aic` and `cox_bic` for two-step fits, and `brier` for that criterion. `best` marks
            the chosen row, and `note` says why a model failed or did not converge.
        best: The fit with the lowest criterion. One that converged always comes before one that did
            not.

    Examples:
        >>> selection = torchfjm.select(cohort, [1, 2], [1], method="two_step")
        >>> selection
        Selection(2 tried, best: shared_rank=2, specific_rank=1)
        >>> selection.best.converged
        True
    """

    table: pd.DataFrame
    best: Fit

    def _display(self, digits: int = 3) -> Display:
        table, chosen = self.table.drop(columns="note"), self._choice()
        rows = self.table[self.table.note != ""].to_dict("records")
        warnings = [f"Of the best model: {warning}" for warning in self.best.warnings]
        warnings += [f"With {self._choice(x)}: {x['note']}" for x in rows if not x["best"]]
        tables = {"The models that were tried": grid_of(table, digits)}
        return Display("Model selection", warnings, [("Best", chosen)], tables)

    def _choice(self, row: Mapping[Any, Any] | None = None) -> str:
        """The searched keys of a row of the table, by default the best."""
        row = row or self.table[self.table.best].to_dict("records")[0]
        keys = (*self.best.record.model.traits.rank_keys, "association", "families", "classes")
        return ", ".join(f"{key}={row[key]}" for key in keys if key in row)

    def _repr_html_(self) -> str:
        return to_html(self._display())

    def __repr__(self) -> str:
        state = "" if self.best.converged else ", NOT CONVERGED"
        return f"Selection({len(self.table)} tried, best: {self._choice()}{state})"


class _Trial(NamedTuple):
    options: ModelOptions
    row: dict[str, Any]
    fit: Fit | None = None
    """None if it is not eligible."""
    value: float = math.inf
    """Of the criterion."""
    marginal: Marginal | None = None

    @property
    def rank(self) -> tuple[bool, float]:
        return not (self.fit and self.fit.converged), self.value


def select_model(cohort: Cohort, config: Config) -> Selection:
    """Settle the families, then the association, and then the ranks, each from the best so far.

    The noise comes first, since a wrong model of it passes for more components.
    """
    require_one_process(config.trainer, "select")
    grid, model, cohort = config.select, config.model, with_groups(cohort, config.model)
    searches_more = bool(grid.associations or grid.families or grid.classes)
    if not searches_more and (not model.traits.rank_keys or model.explained_variance):
        cause = (
            "model.explained_variance" if model.traits.rank_keys else f"model.kind: {model.kind}"
        )
        raise InputError(f"{cause} leaves no ranks to select. Use torchfjm fit.")
    if grid.criterion == "brier" and not cohort.schema.has_event:
        raise InputError("select.criterion: brier needs an event. Use bic or aic.")
    if searches_more and model.baseline == "auto" and cohort.schema.has_event:
        # One kind for all, so that their likelihoods can be compared.
        model = model.model_copy(update={"baseline": smooth_baseline(cohort, model)})

    search, cells = _Search(cohort, config), _cells(cohort, grid, model)
    if searches_more:
        near = min(cells, key=lambda cell: sum(abs(x - getattr(model, k)) for k, x in cell.items()))
        model = model.model_copy(update=near)
    model = model.model_copy(update={"classes": min(grid.classes, default=model.classes)})
    if grid.associations and model.association not in grid.associations:
        model = model.model_copy(update={"association": grid.associations[0]})
    for outcomes, names in _family_stages(cohort, grid, model):
        model = search.best(model, [_with_family(cohort, model, outcomes, name) for name in names])
    model = search.best(model, [{"association": each} for each in grid.associations])
    model = search.best(model, cells)
    model = search.best(model, [{"classes": each} for each in grid.classes])

    trials = list(search.trials.values())
    best = min((x for x in trials if x.fit), key=lambda trial: trial.rank, default=None)
    if best is None or best.fit is None:
        what = "model" if searches_more else "pair of ranks"
        raise InputError(f"No {what} could be fitted. The first said: {trials[0].row['note']}")
    table = pd.DataFrame([trial.row for trial in trials])
    table = table.assign(best=[trial is best for trial in trials], note=table.pop("note"))
    unsearched = ["association"] * (not grid.associations) + ["families"] * (not grid.families)
    unsearched += ["classes"] * (not grid.classes)
    fit = best.fit
    if config.fit.intervals != "wald":  # they are dear, so only the best model gets them
        fit = Fitting(cohort, best.options, config.fit, config.trainer, start=fit.model).run()
    return Selection(table.drop(columns=["kind", "method", "baseline", *unsearched]), fit)


class _Search:
    """Fits each model once."""

    def __init__(self, cohort: Cohort, config: Config) -> None:
        self.cohort, self.config, self.trials = cohort, config, dict[str, _Trial]()
        self.quiet = {**config.trainer, "enable_progress_bar": False}
        self.steering = config.fit.model_copy(update={"intervals": "wald"})
        self.marginal: Marginal | None = None

    def best(self, model: ModelOptions, changes: list[dict[str, Any]]) -> ModelOptions:
        """`model` with the best of these changes, or as it is if none can be fitted."""
        hidden = None if self.config.trainer.get("enable_progress_bar", True) else True
        wanted = {x.model_dump_json(): x for x in (model.model_copy(update=x) for x in changes)}
        new = [key for key in wanted if key not in self.trials]
        self.trials |= {
            key: _Trial(wanted[key], {}) for key in new
        }  # which holds the table's order
        # A pair of ranks starts from the pairs below it, so those of one total can go together.
        totals = {key: sum(getattr(wanted[key], rank) for rank in RANKS) for key in new}
        with tqdm(None, "Models", len(new), leave=False, disable=hidden if new else True) as bar:
            for total in sorted(set(totals.values())):
                keys = [key for key in new if totals[key] == total]
                found = in_processes(self._try, [wanted[x] for x in keys], self.cohort.n_subjects)
                for key, trial in zip(keys, found, strict=True):
                    self._keep(key, trial)
                    bar.update()
        trials = [self.trials[key] for key in wanted]
        best = min((x for x in trials if x.fit), key=lambda trial: trial.rank, default=None)
        return model if best is None else best.options

    def _keep(self, key: str, trial: _Trial) -> None:
        self.trials[key], self.marginal = trial, self.marginal or trial.marginal
        fits = [each.fit for each in self.trials.values() if each.fit]
        if fits and self.config.select.criterion != "brier" and (problem := why_incomparable(fits)):
            raise InputError(f"{problem} Or choose among them with select.criterion: brier.")

    def _try(self, options: ModelOptions) -> _Trial:
        serial = serial_outcomes(self.cohort.schema, options)
        noise = dict.fromkeys(serial, "serial") | options.families
        row: dict[str, Any] = {key: getattr(options, key) for key in RANKS}
        row |= {"association": options.association_text}
        row |= {"families": ", ".join(f"{x}: {y}" for x, y in noise.items()) or "gaussian"}
        row |= {"classes": options.classes}
        criterion = self.config.select.criterion
        try:
            checked = ModelOptions.parse(dict(options), "model")
            fitting = Fitting(
                self.cohort,
                checked,
                self.steering,
                self.quiet,
                start=self._start(options),
                marginal=self.marginal,
            )
            fit = fitting.run()
            if any(getattr(fit.record.model, key) < row[key] for key in options.traits.rank_keys):
                raise InputError("The data allow only lower ranks.")
            measures = row_of(fit) | {"note": "" if fit.converged else fit.warnings[0]}
            if criterion == "brier":
                measures["brier"] = self._brier(checked)
        except (InputError, RuntimeError) as error:
            return _Trial(options, row | {"converged": False, "note": str(error)})
        value = measures.get(f"cox_{criterion}", measures[criterion])
        return _Trial(options, row | measures, fit, value, fitting.marginal)

    def _start(self, options: ModelOptions) -> Any:
        """The fit at the nearest lower ranks, if one differs in nothing else."""
        below = [
            (sum(getattr(trial.options, key) for key in RANKS), trial.fit.model)
            for trial in self.trials.values()
            if trial.fit
            and trial.fit.converged
            and all(getattr(trial.options, key) <= getattr(options, key) for key in RANKS)
            and trial.options.model_dump(exclude=set(RANKS))
            == options.model_dump(exclude=set(RANKS))
        ]
        return max(below, key=lambda pair: pair[0])[1] if below else None

    def _brier(self, options: ModelOptions) -> float:
        whole = self.steering.model_copy(update={"validation": 0})

        def train(subjects: Cohort) -> Fit:
            return Fitting(subjects, options, whole, self.quiet).run()

        return cross_validated_brier(self.cohort, self.config.evaluate, train, whole.seed)


def _cells(cohort: Cohort, grid: SelectOptions, model: ModelOptions) -> list[dict[str, Any]]:
    keys = () if model.explained_variance else model.traits.rank_keys
    one_process = "specific_rank" not in keys or (
        model.has_two_processes and len(cohort.schema.outcomes) == 1
    )
    shared = sorted(set(grid.shared_ranks)) if "shared_rank" in keys else [1]
    specific = [0] if one_process else sorted(set(grid.specific_ranks))
    return [dict(zip(RANKS, cell, strict=True)) for cell in product(shared, specific)]


def _family_stages(
    cohort: Cohort, grid: SelectOptions, model: ModelOptions
) -> Iterator[tuple[list[str], list[Any]]]:
    """Outcomes whose families are chosen together, and the choices."""
    outcomes = cohort.schema.outcomes
    if isinstance(grid.families, Mapping):
        for name in grid.families.keys() - set(outcomes):
            raise InputError(
                f"select.families names {name!r}, which is not in data.outcomes. "
                + suggest(name, outcomes)
            )
        yield from (([name], choices) for name, choices in grid.families.items())
    elif grid.families:
        continuous = ("gaussian", "student")
        yield (
            [x for x in outcomes if model.families.get(x, "gaussian") in continuous],
            grid.families,
        )


def _with_family(
    cohort: Cohort, model: ModelOptions, outcomes: list[str], name: str
) -> dict[str, Any]:
    """The keys that give these outcomes one family. `serial` is Gaussian with serial noise."""
    families: dict[str, str] = {x: y for x, y in model.families.items() if x not in outcomes}
    serial = [x for x in serial_outcomes(cohort.schema, model) if x not in outcomes]
    if name == "serial":
        serial += [x for x in outcomes if x not in cohort.schema.censored]
    elif name != "gaussian":
        families |= dict.fromkeys(outcomes, name)
    return {"families": families, "serial": serial or False}
