"""The fitted model that the user holds."""

import math
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchfjm.data.cohort import Cohort
from torchfjm.data.formats.display import Display, Grid, to_html
from torchfjm.errors import FitWarning, InputError, suggest
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.estimation.optimise.criteria import Changes
from torchfjm.nn.joint import JointModel
from torchfjm.results.answers.methods import Answers
from torchfjm.results.curves import as_times
from torchfjm.results.fixed_effects import centre_table, fixed_effect_table
from torchfjm.results.laws import erfc
from torchfjm.results.marker_effects import marker_effect, marker_ratios, marker_tests
from torchfjm.results.record import Record
from torchfjm.results.saving import (
    room_for_model,
    tensors_of,
    write_model,
)
from torchfjm.results.summary.estimates import readable_tables
from torchfjm.results.summary.facts import facts, title_of
from torchfjm.results.summary.text import format_summary
from torchfjm.results.tables import (
    coefficient_table,
    finite,
    kept_markers,
    parameter_table,
    summary_dict,
)
from torchfjm.results.totals import Totals
from torchfjm.storage import exists


class Fit(Answers):
    """A fitted model with its standard errors, from `torchfjm.fit` or `torchfjm.load`.

    It has every method of a `Forecaster`, and holds no subject's data. `print(fit.summary())`
    describes it, and so does a notebook.

    Attributes:
        model: The `JointModel`, which is a `torch.nn.Module` on the CPU. Train a copy of it. If it
            is changed in place, the fit warns, and loses its standard errors and criteria.
        schema: The roles, transforms and levels of the training columns.

    Examples:
        >>> fit
        Fit(312 subjects, converged, log_likelihood=-2911..., df=47...)
        >>> fit.coefficients.loc[["age"]].round(2)
              estimate  std_error  hazard_ratio  hazard_ratio_lower  hazard_ratio_upper  p_value
        term
        age       0.06       0.01          1.06                1.03                1.09      0.0
    """

    def __init__(self, model: JointModel, record: Record, covariance: Covariance) -> None:
        super().__init__(model, record.data)
        self._record, self._fitted = record, Covariance(*(part.cpu() for part in covariance))
        self._estimates: dict[str, Tensor] | None = {
            name: x.detach().to("cpu", copy=True) for name, x in model.state_dict().items()
        }
        """None once the model has been changed."""
        self._needs_log_risk, model.smoothing_weights = (
            record.has_log_risk,
            record.smoothing_weights,
        )
        self._plug_in = record.fit.method == "two_step"

    @property
    def record(self) -> Record:
        """All that is not a tensor, less anything that a change to the model has outdated."""
        self._notice_changes()
        return self._record

    @record.setter
    def record(self, record: Record) -> None:
        self._record = record

    @property
    def _covariance(self) -> Covariance:  # type: ignore[override]
        self._notice_changes()
        return self._fitted

    @property
    def log_likelihood(self) -> float:
        """The log likelihood at the estimates, in the units of the data and without any penalty."""
        return math.nan if (value := self.record.log_likelihood) is None else value

    @property
    def df(self) -> float:
        """The number of free parameters; with smoothing, the effective number."""
        return self.record.df

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2 `df` − 2 `log_likelihood`. Lower is better."""
        return 2 * (self.df - self.log_likelihood)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, log(subjects) `df` − 2 `log_likelihood`. Lower is better."""
        return math.log(self.record.counts.n_subjects) * self.df - 2 * self.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the fit converged. If not, do not rely on it, and see `warnings` for why."""
        return self.record.converged

    @property
    def iterations(self) -> int:
        """The number of iterations in `history`."""
        return len(self.record.history)

    @property
    def warnings(self) -> list[str]:
        """What needs a second look, as sentences that give the cause and a remedy."""
        return list(self.record.warnings)

    @property
    def kept_markers(self) -> list[str] | None:
        """The markers whose terms `shrinkage: auto` kept in the hazard, or None without it.

        The list has `shared` for the shared scores. The other markers' coefficients are near 0.
        """
        if self.record.model.shrinkage != "auto":
            return None
        return kept_markers(self.model, self.record) or []

    @property
    def history(self) -> pd.DataFrame:
        """The path of the fit, as a frame with a row for each iteration.

        The columns are the `log_likelihood`, the largest `relative_change` and `absolute_change` of
        any parameter, and the relative `likelihood_change`. With `validation`, there is also the
        `held_out_concordance`.
        """
        index = pd.RangeIndex(1, self.iterations + 1, name="iteration")
        table = pd.DataFrame(self.record.history, index, ["log_likelihood", *Changes._fields])
        held_out = np.array(self.record.held_out_history, float)
        return table.assign(held_out_concordance=held_out) if len(held_out) else table

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficients of the hazard, as a frame with a row for each term.

        A term is a covariate (`age`, `sex_m`), a score (`shared_1`, `bili_2`) or a feature of a
        curve (`bili_value`). With several hazards it has a prefix, as in `death:age`.

        The columns are the log hazard ratio `estimate`, its `std_error`, the `hazard_ratio`, its
        95% limits `hazard_ratio_lower` and `hazard_ratio_upper`, and the `p_value`. A ratio is for
        one unit of the term, after any transform.

        Examples:
            >>> fit.coefficients.index.tolist()
            ['age', 'sex_m', 'shared_1', 'shared_2', 'bili_1', 'bili_2', 'albumin_1', 'albumin_2']
        """
        return coefficient_table(self.model, self.record)

    @property
    def parameters(self) -> pd.DataFrame:
        """The other estimates, such as the scales, noise variances and eigenvalues, as a frame.

        Its index is the kind of `parameter` and its `name`. The columns are `estimate`,
        `std_error`, and the 95% limits `lower` and `upper`. The first outcome's scale is fixed at
        1, so its error is 0. A two-step fit has NaN for the errors and limits.

        Examples:
            >>> fit.parameters.loc["noise_variance", ["estimate", "lower", "upper"]].round(2)
                     estimate  lower  upper
            name
            bili         0.08   0.07   0.09
            albumin      0.10   0.09   0.11
        """
        return parameter_table(self.model, self.record)

    @property
    def fixed_effects(self) -> pd.DataFrame:
        """The coefficients of the markers' fixed terms, as a frame by `outcome` and `term`.

        They are as lme4 reports them: after any transform, on the scale of the link, and with the
        other terms at 0 or at their reference level. The MFMM's smooth mean is not among them. The
        columns are `estimate`, `std_error`, the 95% limits `lower` and `upper`, and `p_value`.

        Examples:
            >>> formulas = {"bili": "year * sex + (1 | id)", "albumin": "year + (1 | id)"}
            >>> model = torchfjm.fit(cohort, kind="linear", formulas=formulas, hazard="age")
            >>> model.fixed_effects.loc["bili"].estimate.round(2).to_dict()
            {'Intercept': 0.53, 'year': 0.09, 'sex_m': 0.33, 'year:sex_m': 0.03}
        """
        return fixed_effect_table(self.model, self.schema, self._covariance)

    @property
    def noise_effects(self) -> pd.DataFrame:
        """The coefficients of `model.noise`, as a frame by `outcome:term`.

        They are of the log of the noise's standard deviation. The columns are those of
        `fixed_effects`. The variances and correlations of its random effects are in `parameters`.
        """
        table = self.parameters
        table = table[table.index.get_level_values(0) == "noise_effects"].droplevel(0)
        return table.assign(p_value=erfc(table.estimate.abs() / table.std_error / math.sqrt(2)))

    @property
    def entropy(self) -> float:
        """How well the latent classes separate the fitted subjects, from 0 to 1, or NaN for none.

        It is 1 less the mean entropy of their posterior probabilities over the most that it can be.
        """
        return math.nan if (value := self.record.entropy) is None else value

    @property
    def centre_effects(self) -> pd.DataFrame:
        """Each centre's effect under `(1 | site)`, as a frame by `term` and `centre`.

        An effect is a shift of a marker's curve or a log hazard ratio, and is shrunk towards 0. The
        columns are `estimate`, `std_error`, and the 95% limits `lower` and `upper`. Their variances
        are in `parameters`. There is no row if the model has no centres.
        """
        return centre_table(self.model, self.schema, self._covariance)

    @property
    def total_effects(self) -> pd.DataFrame:
        """The effects of each outcome's total scores, shared plus specific, as a frame.

        When a shared eigenfunction has nearly the shape of the specific ones, the data cannot
        divide an effect between their scores, but can still estimate that of their total. A term
        such as `bili_total_1` is for that outcome's whole departure from its mean along the first
        specific eigenfunction. The columns are those of `coefficients`. There is no row if every
        effect can be divided.
        """
        return Totals(self.model, self.record).table(self._covariance)

    def marker_tests(self, landmark: float | None = None) -> pd.DataFrame:
        """Test whether each marker adds anything to the others, and to the covariates.

        The first test is Wald's, of the marker's whole contribution in all the hazards together.
        With the scores in the hazard, that is the effect of its level at a landmark with the other
        markers' levels held fixed, which `marker_effect` shows. Otherwise it is all its terms.

        The second is of the terms that bear the marker's name. With the scores, those are its
        specific scores, or its `total_effects` where the fit has any. It takes the shared scores as
        known, so a marker that matters by showing them can still have a large p-value there.

        Args:
            landmark: The time of the markers' levels. By default, the median visit time.

        Returns:
            A frame with a row for each outcome. The first test has the columns `statistic`, which
            is a χ², `df` and `p_value`, and the second has `own_statistic`, `own_df` and
            `own_p_value`. A p-value is NaN where there is no such term, or where the model cannot
            tell the markers' effects apart, as with the shared scores alone.

        Examples:
            >>> fit.marker_tests()[["df", "p_value", "own_df", "own_p_value"]].round(2)
                     df  p_value  own_df  own_p_value
            outcome
            bili      1      0.0       2         0.00
            albumin   1      0.0       2         0.18
        """
        self._require(self.schema.has_event, "marker_tests")
        times = self._within_domain(np.array([self._landmark(landmark)]))
        return marker_tests(Totals(self.model, self.record), self._covariance, times[0])

    def marker_ratios(self, landmark: float | None = None, level: float = 0.95) -> pd.DataFrame:
        """Give each marker's hazard ratio in a model whose hazard has the scores.

        It is for one unit of the marker's level at the landmark, with the other markers' levels
        and the covariates held fixed. The data identify it far better than the scores' own ratios.

        Args:
            landmark: The time of the markers' levels. By default, the median visit time.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each outcome, and the columns of `coefficients`. There is no row
            if the hazard has no scores, or too few to tell the markers' effects apart.

        Examples:
            >>> fit.marker_ratios(landmark=2).hazard_ratio.round(1).to_dict()
            {'bili': 4.3, 'albumin': 0.0}
        """
        (time,) = self._within_domain(np.array([self._landmark(landmark)]))
        return marker_ratios(Totals(self.model, self.record), self._covariance, time, level)

    def marker_effect(
        self,
        outcome: str,
        landmark: float | None = None,
        horizon: float | None = None,
        cause: str | None = None,
        by: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Forecast the risk as one marker's curve moves through its usual range.

        The subject has average covariates, is in the first stratum, class and state, and has the
        other markers at their means at the landmark. If the model lets no marker move alone, the
        others move with it.

        Args:
            outcome: The marker to move.
            landmark: The time at which it has each value. By default, the median visit time.
            horizon: How far ahead to forecast. By default, a quarter of the curves' domain.
            cause: A cause, a state, or "recurrence". By default the risk is that of any event that
                ends the follow-up, or else of a recurrence or of the last state.
            by: A covariate or another marker, to give a curve for each of its levels, or for its
                mean and one standard deviation to each side. By default it is the first that the
                marker interacts with in `model.hazard`, if any.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each of 21 values, which span 95% of the subjects. The columns
            are `landmark`, `horizon`, the curve's `value` on the model's scale, and the `risk` with
            its `lower` and `upper` limits. With `by`, there are 21 rows for each
            `level` of that, whose name is in the column `by`.

        Examples:
            >>> effect = fit.marker_effect("bili", landmark=2, horizon=3)
            >>> effect[["value", "risk"]].iloc[[0, 10, 20]].round(1)
                value  risk
            0    -1.6   0.0
            10    0.9   0.1
            20    3.4   1.0
        """
        self._require(self.schema.has_event, "marker_effect")
        targets = self.schema.state_names or self.schema.event_names
        for name, names in ((outcome, self.schema.outcomes), (cause or targets[0], targets)):
            if name not in names:
                raise InputError(f"This model has no {name!r}. {suggest(name, names)}")
        landmark = self._landmark(landmark)
        if horizon is None:
            left = self.model.known_until()[0].item() - landmark
            horizon = min(float(np.ptp(self.grid())) / 4, left if left > 0 else np.inf)
        landmark, horizon = map(float, as_times([landmark, horizon], "landmark and horizon"))
        if not horizon > 0:
            raise InputError("horizon counts forwards from the landmark. Give one above 0.")
        self._within_domain(
            np.array([landmark, landmark + horizon * self.model.association.reads_curves])
        )
        self._warn_past(
            self.model.known_until()[:1].cpu().numpy(), np.array([landmark + horizon]), 0.0
        )
        return marker_effect(
            self.model, self.schema, self._covariance, outcome, landmark, horizon, cause, by, level
        )

    def check(self, cohort: Cohort) -> pd.DataFrame:
        """Check whether the model suits the data.

        It looks for serial correlation, heavy tails, skew, a variance that follows the mean, a
        pile-up at a bound, few distinct values, codes, hazards that are not proportional, and more
        or fewer events than expected, over time and by risk.

        Args:
            cohort: The subjects that were fitted, or others that were read in the same way.

        Returns:
            A frame with a row for each `check` and what it is `about`, with its `size`, any
            `p_value`, and the `finding` as a sentence. The `flagged` rows come first, grouped by
            what they are about, and each has a `remedy`. `bears_on_hazard_ratios` says whether a
            finding is likely to bias those.

        Examples:
            >>> fit.check(cohort).loc[:1, ["check", "about", "flagged"]]
                                   check about  flagged
            0                heavy tails  bili     True
            1  variance follows the mean  bili     True
        """
        from torchfjm.diagnostics.checks.all import check_fit

        return check_fit(self, self.record, cohort)

    def summary(self) -> str:
        """Describe the fit in text.

        Returns:
            Any warnings, the data, the model and the method, and then the tables of estimates.

        Examples:
            >>> print(fit.summary())
            Functional joint model
            <BLANKLINE>
            Data      312 subjects, 140 events, 1,945 visits, 3,890 measurements
            ...
        """
        return format_summary(self._display())

    def to_dict(self) -> dict[str, Any]:
        """Give the fit's results as plain values, as a run's `summary.json` holds them.

        Returns:
            A dictionary that JSON can hold. It has the criteria and counts, such as `bic` and
            `n_events`, the `coefficients` by term, each kind of parameter with their `std_errors`,
            the `warnings`, and the options under `model` and `fit`.

        Examples:
            >>> values = fit.to_dict()
            >>> values["n_events"], round(values["coefficients"]["age"]["hazard_ratio"], 2)
            (140, 1.06)
        """
        names = ("converged", "warnings", "iterations", "log_likelihood", "df", "aic", "bic")
        values = {name: getattr(self, name) for name in names}
        values |= {name: finite(values[name]) for name in ("log_likelihood", "aic", "bic")}
        values["undivided"] = Totals(self.model, self.record).undivided()
        rows: Any = self.fixed_effects.to_dict("index")
        for (outcome, term), row in rows.items():
            own = values.setdefault("fixed_effects", {}).setdefault(outcome, {})
            own[term] = {key: finite(x) for key, x in row.items()}
        return values | summary_dict(self.model, self.record)

    def save(self, folder: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the fit to the file `model.safetensors` in a folder, for `torchfjm.load`.

        Args:
            folder: Where to write it. The folder is made if it does not exist.
            overwrite: Whether to replace a model that is there already.

        Raises:
            InputError: If the folder holds a model, and `overwrite` is false.

        Examples:
            >>> fit.save("pbc_model")
            >>> torchfjm.load("pbc_model").bic == fit.bic
            True
        """
        with room_for_model(place := Path(folder), overwrite):
            self._write(place)
        if (
            exists(told := place / "summary.txt")
            and told.read_text("utf-8", "replace").strip() != self.summary().strip()
        ):
            message = f"The tables and the report in {folder} are of the model that was replaced."
            warnings.warn(f"{message} Delete them, or save in another folder.", FitWarning, 2)

    def _write(self, folder: Path) -> None:
        tensors = tensors_of(self.model, self._network)
        tensors |= {f"covariance_{name}": x for name, x in self._covariance._asdict().items()}
        write_model(folder, self.record, tensors)

    def _notice_changes(self) -> None:
        """The standard errors and the criteria belong to the estimates that the fit ended at."""
        if self._estimates is None or _holds(self.model, self._estimates):
            return
        self._estimates, self._record = None, self._record.outdated()
        centre = balanced(self.model)
        self._fitted = Covariance(
            self._fitted.root.new_zeros(len(centre.to_theta()) + 1, 2),
            self._fitted.jump_groups.new_zeros(len(centre.log_jumps)),
        )
        warnings.warn(self._record.warnings[0], FitWarning, stacklevel=4)

    def _landmark(self, given: float | None) -> float:
        if given is None:
            return float(np.median(self.record.visit_quantiles or self.grid()))
        if len(times := as_times(given, "landmark")) != 1:
            raise InputError("landmark is one time. Ask for each in turn.")
        return float(times[0])

    def _caution(self) -> None:
        if not self.converged:
            warnings.warn(self.warnings[0], FitWarning, stacklevel=3)

    def _display(self, digits: int = 3) -> Display:
        model, record = self.model, self.record
        tables = readable_tables(model, record, self._covariance, self._landmark(None), digits)
        grids = {x: Grid(rows, [False] + [True] * len(rows[0][1:])) for x, rows in tables.items()}
        return Display(title_of(record), self.warnings, facts(model, record, self.to_dict()), grids)

    def _repr_html_(self) -> str:
        return to_html(self._display())

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        return (
            f"Fit({self.record.counts.n_subjects} subjects, {state}, "
            f"log_likelihood={self.log_likelihood:.2f}, df={self.df:.4g})"
        )


def _holds(model: JointModel, estimates: dict[str, Tensor]) -> bool:
    """Whether the model has these values still, but for a change of device or of precision."""
    state = model.state_dict()
    if state.keys() != estimates.keys():
        return False
    pairs = ((state[name].cpu().to(y.dtype), y) for name, y in estimates.items())
    return all(
        x.equal(y) or (x.shape == y.shape and x.allclose(y, 1e-6, 1e-9, equal_nan=True))
        for x, y in pairs
    )
