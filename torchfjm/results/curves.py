"""A model's population curves, as frames."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.data.covariates.expansion import spline_terms
from torchfjm.data.schema import Schema
from torchfjm.data.transforms import transformed
from torchfjm.errors import DataWarning, InputError, suggest
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.levels import at_level, deviate
from torchfjm.nn.families.curvilinear import Curvilinear
from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.predictors.classes import Classes
from torchfjm.results.uncertainty import curves_with_errors
from torchfjm.specify.naming import fill


class Curves:
    """Bands are pointwise. They are NaN where the fit gives no uncertainty."""

    _covariance: Covariance | None = None

    def __init__(self, model: JointModel, schema: Schema) -> None:
        self.model, self.schema = model, schema

    @torch.no_grad()
    def mean_curves(self, times: ArrayLike) -> pd.DataFrame:
        """Give each outcome's mean curve, the paper's μ.

        Like every curve of the model, it is after any transform, and on the scale of the family's
        link. Any mean covariates are at their average.

        Args:
            times: The times, on the model's clock. `grid()` gives some that span the curves.

        Returns:
            A frame with a row for each time, and a column for each outcome.

        Examples:
            >>> fit.mean_curves([0, 5]).round(1)
                  bili  albumin
            time
            0.0    0.6      3.5
            5.0    1.5      3.0
        """
        grid = self._within_domain(as_times(times))
        values = self.model.mfmm.mean_curves(self._tensor(grid)).cpu().numpy()
        return pd.DataFrame(values, pd.Index(grid, name="time"), self.schema.outcomes)

    def mean_bands(self, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Give the mean curves with pointwise bands.

        Args:
            times: The times, on the model's clock. `grid()` gives some that span the curves.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each `outcome` and `time`, and the columns `estimate`, `lower`
            and `upper`. The limits are NaN if the model has no standard errors.

        Examples:
            >>> fit.mean_bands([5]).round(1)
               outcome  time  estimate  lower  upper
            0     bili   5.0       1.5    1.3    1.8
            1  albumin   5.0       3.0    2.9    3.0
        """
        outcomes = self.model.mfmm.outcomes
        labels = [(name,) for name in self.schema.outcomes]
        units = outcomes.center[:, None], outcomes.spread[:, None]
        return self._bands(
            lambda x: self.model.mfmm._overall(x["mean"], x.named.get("membership")),
            labels,
            ["outcome"],
            times,
            level,
            *units,
        )

    def class_curves(self, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Give each latent class's mean curves, at average covariates, with pointwise bands.

        Args:
            times: The times, on the model's clock. `grid()` gives some that span the curves.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each `outcome`, `class` and `time`, and the columns `estimate`,
            `lower` and `upper`.

        Examples:
            >>> few = cohort.subset(cohort.ids <= 100)
            >>> options = dict(kind="linear", association="none", baseline="weibull")
            >>> two = torchfjm.fit(few, **options, classes=2, starts=2)
            >>> two.class_curves([0]).query("outcome == 'bili'").round(1)
              outcome    class  time  estimate  lower  upper
            0    bili  class_1   0.0       1.5    1.3    1.8
            1    bili  class_2   0.0      -0.1   -0.3    0.1
        """
        classes, outcomes = self._classes(), self.model.mfmm.outcomes
        units = (
            x.repeat_interleave(classes.count)[:, None] for x in (outcomes.center, outcomes.spread)
        )
        return self._bands(
            lambda x: (pad(classes.contrasts, (1, 0), value=1.0) @ x["mean"].mT).flatten(0, 1),
            [(outcome, name) for outcome in self.schema.outcomes for name in classes.names],
            ["outcome", "class"],
            times,
            level,
            *units,
        )

    @torch.no_grad()
    def link_curve(
        self, outcome: str, values: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Give the estimated transform of a `curvilinear` outcome, with a pointwise band.

        It is in standard deviations of the noise, and is 0 at the median of the training values.

        Args:
            outcome: The outcome's name.
            values: Its values after any transform. By default there are 61, over its whole range.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each `value`, and the columns `estimate`, `lower` and `upper`.

        Examples:
            >>> scores = torchfjm.simulate.ageing(60)
            >>> sample = torchfjm.Cohort.from_frame(scores, id="id", time="age", outcomes=["mmse"])
            >>> linked = torchfjm.fit(sample, kind="linear", families={"mmse": "curvilinear"})
            >>> linked.link_curve("mmse", [20, 25, 29]).round(1)
               value  estimate  lower  upper
            0   20.0      -2.5   -2.8   -2.1
            1   25.0      -0.5   -0.6   -0.4
            2   29.0       2.4    2.1    2.8
        """
        families = self.model.mfmm.family
        linked = {
            x: at
            for at, x in enumerate(self.schema.outcomes)
            if isinstance(families.each[at], Curvilinear)
        }
        if outcome not in linked:
            advice = (
                suggest(outcome, linked) if linked else "Give it that in model.families, and refit."
            )
            raise InputError(f"{outcome!r} is not a curvilinear outcome. {advice}")
        family, place = families.each[linked[outcome]], families.place(linked[outcome])
        grid = (
            np.linspace(float(family.knots[0]), float(family.knots[-1]), 61)
            if values is None
            else as_times(values, "values")
        )
        basis = family._splines(self._tensor(grid))[0] - family.origin
        found = curves_with_errors(
            self.model, self._covariance, basis, lambda x: x["shape"][None, place].square()
        )
        table = _band_table([(outcome,)], ["outcome"], grid, level, *found)
        return table.rename(columns={"time": "value"}).drop(columns="outcome")

    def mean_effects(self, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Give the change in each mean curve for one unit of each of the `mean_covariates`.

        Args:
            times: The times, on the model's clock. `grid()` gives some that span the curves.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each `outcome`, `term` and `time`, and the columns `estimate`,
            `lower` and `upper`. It is empty if the model has no mean covariate.

        Examples:
            >>> early = cohort.subset(range(60))
            >>> model = torchfjm.fit(early, kind="linear", mean_covariates=["age"])
            >>> model.mean_effects([5])[["outcome", "term", "estimate"]].round(2)
               outcome term  estimate
            0     bili  age     -0.01
            1  albumin  age     -0.01
        """
        mixed = self.model.mfmm
        terms = [self.schema.terms[at] for at in mixed.mean_terms]
        return self._bands(
            lambda x: x.loadings.mean[..., 1 : 1 + len(terms)].mT.flatten(0, 1),
            [(outcome, term) for outcome in self.schema.outcomes for term in terms],
            ["outcome", "term"],
            times,
            level,
            unit=(mixed.outcomes.spread[:, None] / mixed.mean_covariates.spread).reshape(-1, 1),
        )

    def eigenfunctions(self, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Give the eigenfunctions of the shared and the specific process, with pointwise bands.

        They are orthonormal on the curves' domain, mapped to the interval from 0 to 1.

        Args:
            times: The times, on the model's clock. `grid()` gives some that span the curves.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each `process`, `outcome`, `component` and `time`, and the
            columns `estimate`, `lower` and `upper`. `outcome` is empty for a function that serves
            all the outcomes, and `share` is the component's share of its process's variance.

        Examples:
            >>> fit.eigenfunctions([5])[["process", "component", "share", "estimate"]].round(1)
                process  component  share  estimate
            0    shared          1    1.0       0.7
            1    shared          2    0.0      -1.2
            2  specific          1    0.9       1.2
            3  specific          2    0.1       0.1
        """
        loadings, labels = self.model.working_parameters().loadings, []
        for process, axes in (("shared", (0, 1)), ("specific", (1,))):
            part = getattr(loadings, process).detach()
            variance = part.square().sum(axes, keepdim=True)[:, 0].expand(len(part), -1)
            owners = self.schema.outcomes if len(part) > 1 else [""]
            for owner, shares in zip(owners, variance / variance.sum(1, True), strict=True):
                labels += [(process, owner, k + 1, x) for k, x in enumerate(shares.tolist())]

        def coefficients(parameters: Parameters) -> Tensor:
            _, shared, specific, *_ = parameters.loadings
            shared = shared / shared.flatten(0, 1).norm(dim=0)
            specific = specific / specific.norm(dim=1, keepdim=True)
            return torch.cat([shared.mT.flatten(0, 1), specific.mT.flatten(0, 1)])

        return self._bands(
            coefficients, labels, ["process", "outcome", "component", "share"], times, level
        )

    @torch.no_grad()
    def baseline_hazard(self) -> pd.DataFrame:
        """Give the baseline hazard, the paper's h₀.

        It is the hazard of a subject with average covariates. With the scores, and for `kind:
        linear` with neither an association nor a smooth baseline, their biomarkers follow the mean
        curves. Otherwise each stays at its overall average.

        Returns:
            A frame with the columns `time`, `hazard` and `cumulative`, after `class`, `cause` and
            `stratum` if the model has those. Breslow's baseline has a row for each jump, whose size
            is its `hazard`. A smooth one is given on a grid, and its `hazard` is the rate for one
            unit of time. In gap time, `time` counts from the last recurrence or transition.

        Examples:
            >>> fit.baseline_hazard().query("time <= 5").tail(1)[["time", "cumulative"]].round(2)
                time  cumulative
            85  4.89        0.09
        """
        tables = []
        for cause, baseline in zip(self.schema.event_names, self.model.baselines, strict=True):
            columns = {name: x.cpu().numpy() for name, x in baseline.table()._asdict().items()}
            columns["stratum"] = np.array(self.schema.stratum_names or [""])[columns["stratum"]]
            tables.append(pd.DataFrame({"cause": cause, **columns}))
            if self.model.mfmm.classes and self.schema.has_event:
                tables[-1] = self._by_class(tables[-1], len(tables) - 1)
        unused = ["cause"] * (self.model.n_causes == 1) + ["stratum"] * (not self.schema.strata)
        return pd.concat(tables, ignore_index=True).drop(columns=unused)

    @torch.no_grad()
    def time_effects(self, times: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """Give the log hazard ratios that the option `time_effects` lets change.

        Args:
            times: The times on the model's clock, and by default 51 over the training follow-up.
                After that, each effect keeps its last value.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each `term` and `time`, and the columns `estimate`, `lower` and
            `upper`. It is empty if no effect changes.

        Examples:
            >>> early = cohort.subset(range(100))
            >>> model = torchfjm.fit(early, kind="linear", association="none", time_effects=["age"])
            >>> model.time_effects([1, 8])[["term", "time", "estimate"]].round(2)
              term  time  estimate
            0  age   1.0      0.05
            1  age   8.0      0.05
        """
        model, terms = self.model, self.model.terms
        if terms.basis is None:
            return pd.DataFrame(columns=["term", "time", "estimate", "lower", "upper"])
        start, end = terms.basis.span.tolist()
        grid = np.linspace(start, end, 51) if times is None else as_times(times)
        positions = [at for place in terms.over_time for at in terms.positions(place)]

        def coefficients(parameters: Parameters) -> Tensor:
            values = (parameters.weight / model.feature_units(parameters)).flatten()
            return values[positions].view(len(terms.over_time), -1)

        names = [(name,) for name in fill(map(model.term_name, terms.over_time), self.schema)]
        basis = terms.basis(self._tensor(grid))
        found = curves_with_errors(model, self._covariance, basis, coefficients)
        return _band_table(names, ["term"], grid, level, *found)

    @torch.no_grad()
    def covariate_effect(
        self,
        name: str,
        values: ArrayLike | None = None,
        cause: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Give the log hazard ratio of a covariate in `splines`, against its middle knot.

        Any covariates that it interacts with are at 0, or at their first level.

        Args:
            name: The covariate.
            values: Its values, in the recorded units. By default there are 51, between its outer
                knots.
            cause: The event, by default the first whose hazard has the covariate.
            level: The coverage of the limits.

        Returns:
            A frame with a row for each `value`. It has the `reference` value, and the `estimate`
            with its `lower` and `upper` limits.

        Examples:
            >>> roles = dict(id="id", time="year", duration="followup", event="death")
            >>> curved = torchfjm.Cohort.from_frame(
            ...     visits, **roles, outcomes=["albumin"], covariates=["age"], splines={"age": 2}
            ... )
            >>> model = torchfjm.fit(curved, kind="linear", association="none")
            >>> model.covariate_effect("age", [40, 70])[["value", "estimate"]].round(1)
               value  estimate
            0   40.0      -0.4
            1   70.0       0.9
        """
        model, schema, terms = self.model, self.schema, self.model.terms
        if name not in schema.knots:
            advice = suggest(name, schema.knots) if schema.knots else "Add it there, and refit."
            raise InputError(f"{name!r} is not in data.splines. {advice}")
        own = [schema.terms.index(term) for term in schema.terms_of(name)]
        events = {
            event: [terms.positions((at, term))[0] for term in own]
            for at, event in enumerate(schema.event_names)
            if (at, own[0]) in terms.places and (at, own[0]) not in terms.over_time
        }
        if (cause or next(iter(events), None)) not in events:
            raise InputError(
                f"{name!r} has no constant effect on {cause or 'any event'}."
                + f" {suggest(cause or '', events)}" * bool(events)
            )
        positions, knots = events[cause or next(iter(events))], schema.knots[name]
        grid = (
            np.linspace(knots[0], knots[-1], 51) if values is None else as_times(values, "values")
        )
        points = np.append(grid, reference := knots[len(knots) // 2])
        scaled = transformed(points, name, schema, points.astype(object), np.arange(len(points)))
        basis = self._tensor(spline_terms(scaled, name, schema))

        def coefficients(parameters: Parameters) -> Tensor:
            return (parameters.weight / model.feature_units(parameters)).flatten()[None, positions]

        effect, errors = curves_with_errors(
            model, self._covariance, basis[:-1] - basis[-1], coefficients
        )
        table = _band_table(
            [(reference,)], ["reference"], grid, level, effect, errors.masked_fill(effect == 0, 0)
        )
        return table.rename(columns={"time": "value"}).iloc[:, [1, 0, 2, 3, 4]]

    def grid(self, n_points: int = 51) -> np.ndarray:
        """Give evenly spaced times over the curves' domain.

        Args:
            n_points: The number of times.

        Returns:
            An array of times, from the start of the domain to its end.

        Examples:
            >>> fit.grid(3).round(1).tolist()
            [0.0, 7.1, 14.1]
        """
        start, end = self.model.mfmm.basis.domain.tolist()
        return np.linspace(start, end, n_points)

    @property
    def score_names(self) -> list[str]:
        """The names of a subject's scores in order, such as `shared_1` and `bili_2`."""
        return fill(self.model.mfmm.score_names, self.schema)

    @torch.no_grad()
    def _bands(
        self,
        coefficients: Callable[[Parameters], Tensor],
        labels: Sequence[tuple[object, ...]],
        names: list[str],
        times: ArrayLike,
        level: float,
        origin: Tensor | float = 0.0,
        unit: Tensor | float = 1.0,
    ) -> pd.DataFrame:
        """`coefficients` (curve, basis) is differentiated, so it must use no outside tensor."""
        grid = self._within_domain(as_times(times))
        basis = self.model.mfmm.basis(self._tensor(grid))
        values, errors = curves_with_errors(self.model, self._covariance, basis, coefficients)
        return _band_table(labels, names, grid, level, origin + unit * values, unit * errors)

    def _classes(self) -> Classes:
        if not self.model.mfmm.classes:
            raise InputError("This model has no latent classes. Fit it with model.classes above 1.")
        return self.model.mfmm.classes

    def _by_class(self, table: pd.DataFrame, cause: int) -> pd.DataFrame:
        """A smooth baseline's table, with its rows again for each latent class."""
        classes, strata = self._classes(), table.groupby("stratum", sort=False)
        steps = strata.cumulative.diff().fillna(table.cumulative)
        earlier = strata.time.shift().fillna(self.model.baselines[cause].known_since())
        assert classes.basis is not None
        at_ends, within = (
            (
                classes.basis(self._tensor(x.to_numpy()))
                @ classes.hazards[cause]
                @ classes.contrasts.T
            )
            .exp()
            .T.cpu()
            .numpy()
            for x in (table.time, (table.time + earlier) / 2)
        )
        parts = (
            table.assign(
                hazard=table.hazard * x, cumulative=(steps * y).groupby(table.stratum).cumsum()
            )
            for x, y in zip(at_ends, within, strict=True)
        )
        return pd.concat(parts, keys=classes.names, names=["class"]).reset_index(0)

    def _within_domain(self, times: np.ndarray, what: str = "times") -> np.ndarray:
        basis = self.model.mfmm.basis
        start, end = basis.domain.tolist()
        slack = 1e-6 * (end - start)
        if ((times < start - slack) | (times > end + slack)).any():
            rule = (
                "the lines are extended" if basis.extrapolate else "each curve keeps its end value"
            )
            message = (
                f"Some {what} lie outside the curves' domain, {start:.4g} to {end:.4g} "
                f"({self.schema.time_label}). There, {rule}."
            )
            warnings.warn(message, DataWarning, stacklevel=3)
        return times

    def _tensor(self, values: np.ndarray) -> Tensor:
        return self.model.covariates.center.new_tensor(np.array(values))


def _band_table(
    labels: Sequence[tuple[object, ...]],
    names: list[str],
    grid: np.ndarray,
    level: float,
    values: Tensor,
    errors: Tensor,
) -> pd.DataFrame:
    estimate, margin = (
        values.flatten().cpu().numpy(),
        deviate(level) * errors.flatten().cpu().numpy(),
    )
    table = pd.DataFrame(list(labels), columns=names).merge(pd.DataFrame({"time": grid}), "cross")
    return at_level(
        table.assign(estimate=estimate, lower=estimate - margin, upper=estimate + margin), level
    )


def as_times(times: ArrayLike, name: str = "times") -> np.ndarray:
    try:
        values = np.array(times, ndmin=1)
        values = np.full(1, np.nan) if values.dtype.kind in "mM" else values.astype(float)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} must be finite numbers on the model's clock, not {times!r:.60}.")
    return values
