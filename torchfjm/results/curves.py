"""A model's population curves, as frames."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchfjm.data.expansion import spline_terms
from torchfjm.data.schema import Schema
from torchfjm.data.transforms import transformed
from torchfjm.errors import DataWarning, InputError, suggest
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.metrics.survival import Z_95
from torchfjm.nn.joint import JointModel
from torchfjm.nn.parameters import Parameters
from torchfjm.results.uncertainty import curves_with_errors
from torchfjm.specify.naming import fill


class Curves:
    """Bands are pointwise, at 95%. They are NaN where the fit gives no uncertainty."""

    def __init__(self, model: JointModel, schema: Schema) -> None:
        self.model, self.schema = model, schema
        self._covariance: Covariance | None = None

    @torch.no_grad()
    def mean_curves(self, times: ArrayLike) -> pd.DataFrame:
        """μ, with a row a time and a column an outcome. Mean covariates are at their average.

        Like every curve here, it is on the scale of the family's link.
        """
        grid = self._within_domain(as_times(times))
        values = self.model.mfmm.mean_curves(self._tensor(grid)).cpu().numpy()
        return pd.DataFrame(values, pd.Index(grid, name="time"), self.schema.outcomes)

    def mean_bands(self, times: ArrayLike) -> pd.DataFrame:
        """Rows: outcome, time, estimate, lower, upper."""
        outcomes = self.model.mfmm.outcomes
        labels = [(name,) for name in self.schema.outcomes]
        units = outcomes.center[:, None], outcomes.spread[:, None]
        return self._bands(lambda x: x.loadings.mean[..., 0], labels, ["outcome"], times, *units)

    def mean_effects(self, times: ArrayLike) -> pd.DataFrame:
        """Per unit of each mean covariate. Rows: outcome, term, time, estimate, lower, upper."""
        mixed = self.model.mfmm
        terms = [self.schema.terms[at] for at in mixed.mean_terms]
        return self._bands(
            lambda x: x.loadings.mean[..., 1:].mT.flatten(0, 1),
            [(outcome, term) for outcome in self.schema.outcomes for term in terms],
            ["outcome", "term"],
            times,
            unit=(mixed.outcomes.spread[:, None] / mixed.mean_covariates.spread).reshape(-1, 1),
        )

    def eigenfunctions(self, times: ArrayLike) -> pd.DataFrame:
        """Rows: process, outcome, component, share, time, estimate, lower, upper.

        `outcome` is empty for a function that serves all. `share` is of the process's variance.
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
            coefficients, labels, ["process", "outcome", "component", "share"], times
        )

    @torch.no_grad()
    def baseline_hazard(self) -> pd.DataFrame:
        """h₀, with the columns [cause, stratum,] time, hazard and cumulative.

        It is the hazard of a subject with average covariates. With the scores, and for
        `kind: linear` with neither an association nor a smooth baseline, their biomarkers follow
        the mean curves. Otherwise each stays at its overall average. Breslow's has a row for each
        jump. A smooth one is given on a grid, and its `hazard` is the rate for one unit of time.
        For recurrences in gap time, `time` counts from the last one.
        """
        tables = []
        for cause, baseline in zip(self.schema.event_names, self.model.baselines, strict=True):
            columns = {name: x.cpu().numpy() for name, x in baseline.table()._asdict().items()}
            columns["stratum"] = np.array(self.schema.stratum_names or [""])[columns["stratum"]]
            tables.append(pd.DataFrame({"cause": cause, **columns}))
        unused = ["cause"] * (self.model.n_causes == 1) + ["stratum"] * (not self.schema.strata)
        return pd.concat(tables, ignore_index=True).drop(columns=unused)

    @torch.no_grad()
    def time_effects(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """The log hazard ratios that `model.time_effects` lets change.

        Args:
            times: On the model's clock, and by default 51 over the training follow-up. After that,
                each effect keeps its last value.

        Returns:
            Rows: term, time, estimate, lower, upper. There are none if no effect changes.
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
        return _band_table(names, ["term"], grid, *found)

    @torch.no_grad()
    def covariate_effect(
        self, name: str, values: ArrayLike | None = None, cause: str | None = None
    ) -> pd.DataFrame:
        """The log hazard ratio of a covariate in `data.splines`, against its middle knot.

        Any covariates that it interacts with are at 0, or at their first level.

        Args:
            name: The covariate.
            values: In its recorded units, and by default 51 between its outer knots.
            cause: The event, by default the first whose hazard has the covariate.

        Returns:
            Rows: value, reference, estimate, lower, upper.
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
            [(reference,)], ["reference"], grid, effect, errors.masked_fill(effect == 0, 0)
        )
        return table.rename(columns={"time": "value"}).iloc[:, [1, 0, 2, 3, 4]]

    def grid(self, n_points: int = 51) -> np.ndarray:
        """Evenly spaced times over the curves' domain."""
        start, end = self.model.mfmm.basis.domain.tolist()
        return np.linspace(start, end, n_points)

    @property
    def score_names(self) -> list[str]:
        return fill(self.model.mfmm.score_names, self.schema)

    @torch.no_grad()
    def _bands(
        self,
        coefficients: Callable[[Parameters], Tensor],
        labels: Sequence[tuple[object, ...]],
        names: list[str],
        times: ArrayLike,
        origin: Tensor | float = 0.0,
        unit: Tensor | float = 1.0,
    ) -> pd.DataFrame:
        """`coefficients` (curve, basis) is differentiated, so it must use no outside tensor."""
        grid = self._within_domain(as_times(times))
        basis = self.model.mfmm.basis(self._tensor(grid))
        values, errors = curves_with_errors(self.model, self._covariance, basis, coefficients)
        return _band_table(labels, names, grid, origin + unit * values, unit * errors)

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
    values: Tensor,
    errors: Tensor,
) -> pd.DataFrame:
    estimate, margin = values.flatten().cpu().numpy(), Z_95 * errors.flatten().cpu().numpy()
    table = pd.DataFrame(list(labels), columns=names).merge(pd.DataFrame({"time": grid}), "cross")
    return table.assign(estimate=estimate, lower=estimate - margin, upper=estimate + margin)


def as_times(times: ArrayLike, name: str = "times") -> np.ndarray:
    try:
        values = np.array(times, ndmin=1)
        values = np.full(1, np.nan) if values.dtype.kind in "mM" else values.astype(float)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} must be finite numbers on the model's clock, not {times!r:.60}.")
    return values
