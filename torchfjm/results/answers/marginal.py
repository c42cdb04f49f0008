"""A fit's marginal curves and their contrasts, as frames."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchfjm.data.cohort import Cohort
from torchfjm.errors import FitWarning, InputError, suggest
from torchfjm.formulas.basis import FormulaBasis
from torchfjm.levels import at_level, deviate
from torchfjm.metrics import incidence
from torchfjm.results.answers.standardised import Arm, Nudged, Standardised, arms_of, std_error
from torchfjm.results.curves import as_times
from torchfjm.results.forecaster import Forecaster
from torchfjm.results.laws import erfc

Values = Sequence[float | str] | None
SURE, LEAST_GAP = 0.99, 0.05
"""A survival outside Kaplan-Meier's limits of this coverage, and this far off, gets a warning."""
ASSUMPTIONS = (
    "The division is causal only if the treatment was randomised or the covariates hold all its "
    "confounders; if nothing else confounds the markers' curves and the event; if the treatment "
    "does not change a subject's random effects; and if the models of the markers and the hazard "
    "are right."
)


class Marginal(Forecaster):
    """The methods of a `Fit` that average over a cohort, by the g-formula.

    Every subject is given each value of `by` in turn, and keeps their other covariates. Their
    random effects are integrated out, so their own visits and events play no part. The limits are
    by the delta method, and take the cohort's covariates as given.
    """

    def marginal_survival(
        self,
        cohort: Cohort,
        times: ArrayLike,
        by: str | None = None,
        *,
        values: Values = None,
        start: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Give the chance of no event under each level of a covariate, standardised over a cohort.

        Args:
            cohort: The subjects whose other covariates are averaged over.
            times: The times, on the model's clock.
            by: The covariate, or the column of the strata.
            values: Its levels or values, with the reference first. By default they are all of them,
                or the quartiles of a covariate that has over six.
            start: The time at which the subjects are event-free. By default it is 0 or, with
                delayed entry, an early time at which many are at risk.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each value of `by`, in a column of that name, and each `time`. It
            has the `survival` with its `lower` and `upper` limits.

        Examples:
            >>> fit.marginal_survival(cohort, [5], by="sex").round(2)
              sex  time  survival  lower  upper
            0   f   5.0      0.71   0.65   0.76
            1   m   5.0      0.69   0.61   0.76
        """
        self._require(self.model.events.can_end, "marginal_survival")
        arms, found = self._standardised(cohort, times, by, values, start)
        axes = _axis(by, arms) | {"time": as_times(times)}
        return _chances(found.chances()[:, :, 0, found.at], axes, "survival", level)

    def marginal_incidence(
        self,
        cohort: Cohort,
        times: ArrayLike,
        by: str | None = None,
        *,
        values: Values = None,
        start: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Give each cause's cumulative incidence under each level of a covariate, standardised.

        With transitions it is the chance of being in each state, and for recurrences that of a
        first one.

        Args:
            cohort: The subjects whose other covariates are averaged over.
            times: The times, on the model's clock.
            by: The covariate, or the column of the strata.
            values: Its levels or values, with the reference first. By default they are all of them,
                or the quartiles of a covariate that has over six.
            start: The time at which the subjects are event-free. By default it is 0 or, with
                delayed entry, an early time at which many are at risk.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each value of `by`, `cause` and `time`. It has the `incidence`
            with its `lower` and `upper` limits. With transitions, those columns are `state` and
            `probability`.

        Examples:
            >>> fit.marginal_incidence(cohort, [5]).round(2)
               cause  time  incidence  lower  upper
            0  event   5.0        0.3   0.25   0.35
        """
        self._require(self.schema.has_event, "marginal_incidence")
        arms, found = self._standardised(cohort, times, by, values, start)
        kind, name = ("state", "probability") if self.schema.state_names else ("cause", "incidence")
        axes = _axis(by, arms) | {kind: self._targets, "time": as_times(times)}
        return _chances(found.chances()[:, :, 1:, found.at], axes, name, level)

    def marginal_contrasts(
        self,
        cohort: Cohort,
        times: ArrayLike,
        by: str,
        *,
        cause: str | None = None,
        values: Values = None,
        start: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the marginal survival under each level of a covariate with that under the first.

        Args:
            cohort: The subjects whose other covariates are averaged over.
            times: The times, on the model's clock.
            by: The covariate, or the column of the strata.
            values: Its levels or values, with the reference first. By default they are all of them,
                or the quartiles of a covariate that has over six.
            start: The time at which the subjects are event-free. By default it is 0 or, with
                delayed entry, an early time at which many are at risk.
            level: The coverage of the limits.
            cause: A cause or a state, to compare its incidence in place of the survival. A single
                cause is called "event".

        Returns:
            A frame with a row for each `contrast`, which is "difference" or "ratio", each value of
            `by` but the first, and each `time`. It has the `estimate`, `std_error`, `lower`,
            `upper` and `p_value`. A ratio's limits and test are on the log scale.

        Examples:
            >>> fit.marginal_contrasts(cohort, [5], by="sex").round(2)
                 contrast sex  time  estimate  std_error  lower  upper  p_value
            0  difference   m   5.0     -0.02       0.03  -0.08   0.04     0.58
            1       ratio   m   5.0      0.98       0.04   0.89   1.07     0.59
        """
        kind = self._kind(cause, "marginal_contrasts")
        arms, found = self._standardised(cohort, times, by, values, start, least=2)
        chances, axes = found.chances()[:, :, kind, found.at], _axis(by, arms[1:])
        axes |= {"time": as_times(times)}
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = _wald(
                np.log(chances[:, 1:] / chances[:, :1]), {"contrast": ["ratio"]} | axes, level
            )
        limits = ["estimate", "lower", "upper"]
        ratios[limits] = np.exp(ratios[limits])
        ratios["std_error"] *= ratios.estimate
        differences = _wald(
            chances[:, 1:] - chances[:, :1], {"contrast": ["difference"]} | axes, level
        )
        return at_level(pd.concat([differences, ratios], ignore_index=True), level)

    def restricted_mean(
        self,
        cohort: Cohort,
        horizon: float,
        by: str | None = None,
        *,
        cause: str | None = None,
        values: Values = None,
        start: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Give the mean time free of the event until a horizon, under each level of a covariate.

        It is the area under the marginal survival curve.

        Args:
            cohort: The subjects whose other covariates are averaged over.
            horizon: The time at which the area ends, on the model's clock.
            by: The covariate, or the column of the strata.
            values: Its levels or values, with the reference first. By default they are all of them,
                or the quartiles of a covariate that has over six.
            start: The time at which the subjects are event-free. By default it is 0 or, with
                delayed entry, an early time at which many are at risk.
            level: The coverage of the limits.
            cause: A cause, for the time that is lost to it, or a state, for the time spent in it.

        Returns:
            A frame with a row for each value of `by`, and then for each one's difference from the
            first, as in "1 - 0". It has the `estimate`, `std_error`, `lower` and `upper`, and for a
            difference the `p_value`.

        Examples:
            >>> fit.restricted_mean(cohort, 10, by="sex").round(2)
                   estimate  std_error  lower  upper  p_value
            sex
            f          7.05       0.19   6.68   7.42      NaN
            m          6.91       0.29   6.34   7.48      NaN
            m - f     -0.14       0.26  -0.65   0.37     0.58
        """
        kind = self._kind(cause, "restricted_mean")
        if len(as_times(horizon, "horizon")) != 1:
            raise InputError("horizon is one time. Ask for each in turn.")
        arms, found = self._standardised(cohort, horizon, by, values, start)
        areas = _areas(found.chances()[:, :, kind], found.grid)[..., found.at[0]]
        labels = [x.label for x in arms] if by else ["all"]
        labels += [f"{label} - {labels[0]}" for label in labels[1:]]
        rows = np.hstack([areas, areas[:, 1:] - areas[:, :1]])
        table = _wald(rows, {"": range(len(labels))}, level).drop(columns="")
        table.loc[: len(arms) - 1, "p_value"] = math.nan
        return table.set_axis(pd.Index(np.array(labels, object), name=by))

    def mediation(
        self,
        cohort: Cohort,
        times: ArrayLike,
        by: str,
        *,
        cause: str | None = None,
        values: Values = None,
        start: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Divide a treatment's overall effect into a direct part and a part through the markers.

        These are the natural direct and indirect effects. The direct one changes the treatment in
        the hazard, while the markers follow their curves under the first level. The indirect one
        then changes it in the markers too.

        They are causal only if the treatment was randomised or the covariates hold all its
        confounders, if nothing else confounds the markers' curves and the event, if the treatment
        does not change a subject's random effects, and if the model is right.

        Args:
            cohort: The subjects whose other covariates are averaged over.
            times: The times, on the model's clock.
            by: The covariate, or the column of the strata.
            values: Its levels or values, with the reference first. By default they are all of them,
                or the quartiles of a covariate that has over six.
            start: The time at which the subjects are event-free. By default it is 0 or, with
                delayed entry, an early time at which many are at risk.
            level: The coverage of the limits.
            cause: A cause or a state, to divide the effect on its incidence and not on survival.

        Returns:
            A frame with a row for each `measure`, `effect`, later value of `by`, and `time`.
            The effects are "total", "direct" and "indirect", and the last two add up to the first.
            The measures are the differences in "survival" (or "incidence") and in the "restricted
            mean", and the "log hazard ratio" of the marginal cumulative hazards. It has the
            `estimate`, `std_error`, `lower`, `upper` and `p_value`. `attrs["assumptions"]` has the
            assumptions as a sentence.

        Raises:
            InputError: If the model gives the treatment no way to act through the markers.

        Examples:
            >>> options = {"kind": "linear", "formulas": {"bili": "year * sex + (year | id)"}}
            >>> trial = torchfjm.fit(cohort, **options, hazard="sex + value(bili)")
            >>> trial.mediation(cohort, [5], by="sex").query("measure == 'survival'").round(2)
                measure    effect sex  time  estimate  std_error  lower  upper  p_value
            0  survival     total   m   5.0     -0.14       0.06  -0.25  -0.03     0.01
            1  survival    direct   m   5.0     -0.05       0.04  -0.12   0.03     0.23
            2  survival  indirect   m   5.0     -0.09       0.04  -0.17  -0.01     0.02
        """
        kind = self._kind(cause, "mediation")
        arms, found = self._standardised(cohort, times, by, values, start, least=2, crossed=True)
        classes, terms = self.model.mfmm.classes, self.schema.terms
        if classes and {terms[x] for x in classes.terms} & {*self.schema.terms_of(by)}:
            raise InputError(
                f"{by} predicts the latent class, which moves the markers and the hazard at "
                "once, so its effect cannot be divided. Use marginal_contrasts for the whole of it."
            )
        if not self._has_mediation(by):
            raise InputError(
                f"In this model {by} cannot act through the markers, so all its effect is direct. "
                "Put it in the markers' model, by model.formulas or model.mean_covariates, and put "
                "their curves in the hazard, as association: value does."
            )
        chances = found.chances()[:, :, kind]
        with np.errstate(divide="ignore", invalid="ignore"):
            log_hazards = np.log(-np.log(1 - chances if kind else chances))
            every = np.stack([chances, _areas(chances, found.grid), log_hazards], 1)[..., found.at]
            first, treated, crossed = np.split(every, [1, len(arms)], 2)
            effects = np.stack([treated - first, crossed - first, treated - crossed], 2)
        measures = ["incidence" if kind else "survival", "restricted mean", "log hazard ratio"]
        axes = {"measure": measures, "effect": ["total", "direct", "indirect"]}
        table = _wald(effects, axes | _axis(by, arms[1:]) | {"time": as_times(times)}, level)
        table.attrs["assumptions"] = ASSUMPTIONS
        return table

    def marginal_means(
        self,
        cohort: Cohort,
        times: ArrayLike,
        by: str | None = None,
        *,
        values: Values = None,
        start: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Give each marker's mean curve under each level of a covariate, standardised.

        The mean among "everybody" is that had no event ended their measurements. The mean among
        "survivors" is that of the subjects who are still event-free at the time, who differ between
        the levels. Both are expected measurements, after any transform.

        Args:
            cohort: The subjects whose other covariates are averaged over.
            times: The times, on the model's clock.
            by: The covariate, or the column of the strata.
            values: Its levels or values, with the reference first. By default they are all of them,
                or the quartiles of a covariate that has over six.
            start: The time at which the subjects are event-free. By default it is 0 or, with
                delayed entry, an early time at which many are at risk.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each value of `by`, `among`, `outcome` and `time`. It has the
            `mean` with its `std_error`, `lower` and `upper`.

        Examples:
            >>> fit.marginal_means(cohort, [5]).round(2)
                   among  outcome  time  mean  std_error  lower  upper
            0  everybody     bili   5.0  1.54       0.11   1.32   1.75
            1  everybody  albumin   5.0  2.97       0.04   2.89   3.05
            2  survivors     bili   5.0  0.80       0.10   0.62   0.99
            3  survivors  albumin   5.0  3.21       0.04   3.14   3.28
        """
        arms, found = self._standardised(cohort, times, by, values, start, of_markers=True)
        axes = _axis(by, arms) | self._among | {"outcome": self.schema.outcomes}
        means = found.means()[:, :, : len(self._among["among"]), 0]
        table = _wald(means, axes | {"time": as_times(times)}, level)
        return table.drop(columns="p_value").rename(columns={"estimate": "mean"})

    def marginal_mean_differences(
        self,
        cohort: Cohort,
        times: ArrayLike,
        by: str,
        *,
        values: Values = None,
        start: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the `marginal_means` under each level of a covariate with those under the first.

        A slope is the subjects' mean rate of change at that time. Among survivors it is not the
        slope of their mean curve, which also changes as subjects leave.

        Args:
            cohort: The subjects whose other covariates are averaged over.
            times: The times, on the model's clock.
            by: The covariate, or the column of the strata.
            values: Its levels or values, with the reference first. By default they are all of them,
                or the quartiles of a covariate that has over six.
            start: The time at which the subjects are event-free. By default it is 0 or, with
                delayed entry, an early time at which many are at risk.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each value of `by` but the first, `among`, `feature`, `outcome`
            and `time`. The features are "value" and "slope". It has the difference's `estimate`,
            `std_error`, `lower`, `upper` and `p_value`.

        Examples:
            >>> lines = torchfjm.fit(cohort, kind="linear", mean_covariates={"sex": "smooth"})
            >>> lines.marginal_mean_differences(cohort, [5], by="sex").iloc[:4, :7].round(2)
              sex      among feature  outcome  time  estimate  std_error
            0   m  everybody   value     bili   5.0      0.73       0.30
            1   m  everybody   value  albumin   5.0     -0.11       0.11
            2   m  everybody   slope     bili   5.0      0.09       0.04
            3   m  everybody   slope  albumin   5.0     -0.03       0.02
        """
        arms, found = self._standardised(cohort, times, by, values, start, least=2, of_markers=True)
        axes = _axis(by, arms[1:]) | self._among | {"feature": ["value", "slope"]}
        axes |= {"outcome": self.schema.outcomes, "time": as_times(times)}
        means = found.means()[:, :, : len(self._among["among"])]
        return _wald(means[:, 1:] - means[:, :1], axes, level)

    @property
    def _targets(self) -> list[str]:
        return self.schema.state_names or self.schema.event_names

    @property
    def _among(self) -> dict[str, Any]:
        return {"among": ["everybody", "survivors"][: 1 + self.model.events.can_end]}

    def _as_cohort(self, cohort: Cohort) -> Cohort:
        """Once it has passed the gate."""
        panel = self._whole(cohort, None).panel
        assert isinstance(panel, Cohort)
        return replace(panel, schema=panel.schema.model_copy(update={"groups": self.schema.groups}))

    def _kind(self, cause: str | None, method: str) -> int:
        """Its position among the chances, where the survival comes first."""
        self._require(self.schema.has_event, method)
        if cause is None and self.model.events.can_end:
            return 0
        if str(cause) not in self._targets:
            raise InputError(f"cause cannot be {cause!r}. {suggest(str(cause), self._targets)}")
        return 1 + self._targets.index(str(cause))

    def _moves_markers(self, by: str) -> bool:
        schema, mixed = self.schema, self.model.mfmm
        names = [by, *(x for x in schema.interactions if by in x.split("*"))]
        terms, read = (
            {term for name in names for term in schema.terms_of(name)},
            set(mixed.mean_terms),
        )
        if isinstance(mixed.basis, FormulaBasis):
            read |= {at for column in mixed.basis.columns for at in column.reads("column")}
        return any(at in read for at, term in enumerate(schema.terms) if term in terms)

    def _has_mediation(self, by: str) -> bool:
        association = self.model.association
        parts = [getattr(x, "features", None) for x in association.modules()]
        return self._moves_markers(by) and bool(association.linked) and any(parts)

    def _check_natural_course(self, cohort: Cohort, start: float, times: np.ndarray) -> None:
        """Under the subjects' own covariates, the model's survival should be Kaplan-Meier's."""
        later = cohort.duration > start
        if self.schema.has_steps or cohort.n_intervals or cohort.changes or not later.any():
            return
        weights = None if cohort.weights is None else cohort.weights[later]
        follow_up = cohort.duration[later], cohort.cause[later], times
        entry = np.maximum(cohort.start, start)[later]
        risk, lower, upper = incidence(*follow_up, None, entry, weights, SURE)
        subjects = arms_of(cohort, None, None, start)[0].cohort
        found = Standardised(self.model, None, [(subjects, subjects)], start, times)
        fitted = 1 - found.chances()[0, 0, 0, found.at]
        gaps = np.where((fitted < lower) | (fitted > upper), np.abs(fitted - risk), 0)
        if gaps[at := gaps.argmax()] > LEAST_GAP:
            message = (
                f"At {times[at]:.4g} the model's survival for these subjects is "
                f"{1 - fitted[at]:.2f}, and Kaplan-Meier's is {1 - risk[at]:.2f}. Either the "
                "model does not suit them that far, or sicker subjects were censored sooner. See "
                "simulated_check, and consider earlier times."
            )
            warnings.warn(message, FitWarning, stacklevel=4)

    def _standardised(
        self,
        cohort: Cohort,
        times: ArrayLike,
        by: str | None,
        values: Values,
        start: float | None,
        least: int = 1,
        crossed: bool = False,
        of_markers: bool = False,
    ) -> tuple[list[Arm], Standardised]:
        """`least` arms are needed. With `crossed`, each is also given the first one's markers."""
        panel, grid = self._as_cohort(cohort), as_times(times)
        if start is None:
            start = panel.common_start() if self.schema.entry else 0.0
        (start,) = as_times([start], "start").tolist()
        if self.schema.has_event and (grid < start).any():
            raise InputError(
                f"A time lies before the start, {start:.4g}. Give later times, or another start."
            )
        if len(arms := arms_of(panel, by, values, start)) < least:
            raise InputError("A contrast needs a covariate with two values or more. Give by.")
        if self.schema.has_event:
            self._warn_past(
                self.model.known_until().min()[None].cpu().numpy(), grid.max(), panel.tolerance
            )
        if of_markers or self.model.association.reads_curves:
            self._within_domain(grid)
        if of_markers and by and not self._moves_markers(by):
            message = (
                f"{by} is in no marker's model, so the means of everybody are the same under each "
                "level by assumption. Add it to model.formulas or model.mean_covariates."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
        if not of_markers:
            self._check_natural_course(panel, start, grid)
        pairs = [(x.cohort, x.cohort) for x in arms]
        pairs += [(x.cohort, arms[0].cohort) for x in arms[1:]] * crossed
        return arms, Standardised(self.model, self._covariance, pairs, start, grid)


def _axis(by: str | None, arms: Sequence[Arm]) -> dict[str, Any]:
    return {by: [arm.label for arm in arms]} if by else {}


def _areas(chances: Nudged, grid: np.ndarray) -> Nudged:
    """From the start to each edge, by the trapezoid rule."""
    pieces = (chances[..., :-1] + chances[..., 1:]) / 2 * np.diff(grid)
    return np.insert(pieces.cumsum(-1), 0, 0, -1)


def _rows(axes: Mapping[str, Any]) -> pd.DataFrame:
    return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(False)


def _wald(values: Nudged, axes: Mapping[str, Any], level: float) -> pd.DataFrame:
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate, error = values[0].ravel(), std_error(values).ravel()
        estimate, error = (np.where(np.abs(x) < 1e-11, 0, x) for x in (estimate, error))  # rounding
        p_value, margin = erfc(np.abs(estimate) / error / math.sqrt(2)), deviate(level) * error
    limits = {"lower": estimate - margin, "upper": estimate + margin, "p_value": p_value}
    return at_level(_rows(axes).assign(estimate=estimate, std_error=error, **limits), level)


def _chances(values: Nudged, axes: Mapping[str, Any], name: str, level: float) -> pd.DataFrame:
    """With limits on the logit scale."""
    chance, error = values[0].ravel().clip(0, 1), std_error(values).ravel()
    margin = (deviate(level) * error / (chance * (1 - chance)).clip(min=1e-9)).clip(max=300)
    lower, upper = (chance / (chance + (1 - chance) * np.exp(x * margin)) for x in (1, -1))
    return at_level(_rows(axes).assign(**{name: chance}, lower=lower, upper=upper), level)
