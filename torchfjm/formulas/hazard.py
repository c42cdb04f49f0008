"""The terms of a hazard's formula, other than plain covariates and scores."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfjm.data.batch import Batch
from torchfjm.formulas.expressions import Expression, Variables, product, side_by_side
from torchfjm.formulas.factors import Column, Feature
from torchfjm.formulas.features import ReadFeature, Reading
from torchfjm.formulas.splines import SplineColumn
from torchfjm.formulas.training import joined, refuse_aliased, refuse_undefined
from torchfjm.nn.episodes import CovariatePaths
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.predictors.association import Association
from torchfjm.nn.predictors.features import Input, Nonlinear
from torchfjm.nn.predictors.mixed import MixedModel
from torchfjm.nn.standardise import Standardise

MOST_ROWS = 20_000


class Hazard(NamedTuple):
    """One cause's terms, to be checked for aliasing."""

    where: str
    covariates: dict[int, str]
    """The plain ones' positions among the covariates' terms, with their labels."""
    columns: list[int]


class HazardFormula(Association):
    """Each term is standardised. One that is a known factor times a feature is linear in the curve.

    Args:
        mixed: The model of the markers.
        columns: The terms of all the causes. The offsets are among them.
        names: A pattern for each, and then one for each term of centres.
        features: Those that the columns number.
        hazards: Which of them each cause has.
        centres: The position of each term of centres among the model's.
        n_terms: The number of the covariates' terms.
    """

    changes_in_time = True
    reference = "whose terms in the formula are at their averages"
    origin: Tensor
    average_covariates: Tensor
    levels: Tensor
    """Each outcome's average as a curve: (outcome, basis)."""
    spread: Tensor

    def __init__(
        self,
        mixed: MixedModel,
        columns: Sequence[Column],
        names: list[str],
        features: Sequence[Feature],
        hazards: Sequence[Hazard],
        centres: list[int],
        n_terms: int,
    ) -> None:
        super().__init__()
        self.names, self.hazards, self.centres = names, list(hazards), centres
        self.labels = [column.label for column in columns]
        self.linked = [at for at, column in enumerate(columns) if not column.is_offset]
        self.columns: Any = nn.ModuleList(column.expression for column in columns)
        families = mixed.family.each
        self.features = [
            x._replace(as_mean=x.as_mean and not _is_its_curve(families[x.outcome]))
            for x in features
        ]
        self.readers = {x.reading: ReadFeature(x.reading) for x in features}
        self.meanings = list(dict.fromkeys(x.inner.meaning for x in self.readers.values()))
        self.meanings += [
            "A noise term is for the log of the standard deviation of a subject's own noise."
        ] * any(x.of_noise for x in features)
        self.meanings += [
            "In a product, each factor's own term is its effect where the other is 0."
        ] * any(len(x.factors) > 1 for x in columns)
        self.known = [at for at, x in enumerate(columns) if not x.expression.reads("feature")]
        self.curved, self.linear = list[int](), list[tuple[int, int, int]]()
        """Each linear term's position, its group, and its outcome."""
        groups: dict[tuple[str, Reading], Expression] = {}
        for at, column in enumerate(columns):
            curves = [x for x in column.factors if x.reads("feature")]
            others = [x for x in column.factors if x not in curves]
            if [x.operation for x in curves] == ["feature"] and not any(
                self.features[curves[0].value][2:]
            ):
                outcome, reading, *_ = self.features[curves[0].value]
                groups.setdefault(key := (_key(others), reading), product(others))
                self.linear.append((at, list(groups).index(key), outcome))
            elif curves:
                self.curved.append(at)
        self.groups = [reading for _, reading in groups]
        self.multipliers: Any = nn.ModuleList(groups.values())
        self.scale, like = Standardise(len(columns)), mixed.basis.domain
        self.register_buffer("origin", like.new_zeros(()))
        self.register_buffer("average_covariates", like.new_zeros(n_terms))
        self.register_buffer("levels", like.new_zeros(mixed.n_outcomes, mixed.basis.n_basis))
        self.register_buffer("spread", like.new_ones(mixed.n_outcomes))

    @property
    def reads_curves(self) -> bool:
        return bool(self.features)

    def adapt(self, start: Tensor) -> None:
        self.origin.copy_(start)

    def adapt_formula(self, mixed: MixedModel, parts: Iterable[Batch]) -> None:
        batch = joined(parts).to(self.origin.device, self.origin.dtype)
        self.average_covariates.copy_(batch.all_covariates().mean(0))
        self.levels.copy_(mixed.outcomes.center[:, None] * mixed.basis.legendre[:, 0])
        self.spread.copy_(mixed.outcomes.spread)
        by_subject = Variables(
            batch.duration, CovariatePaths.of(batch, self.origin).at(batch.duration[:, None])[:, 0]
        )
        given = self._likely_values(mixed, batch)
        for spline in self.modules():
            if isinstance(spline, SplineColumn):
                spline.adapt(given if spline.reads("feature") else by_subject)
        values = side_by_side(self.columns, given)
        refuse_undefined(values, self.labels, ~values.isfinite())
        self.scale.adapt([values])
        self.scale.spread[[at for at in self.known if at not in self.linked]] = 1
        for where, covariates, columns in self.hazards:
            own = [at for at in columns if at in self.linked]
            design = pad(
                torch.cat([given.covariates[:, list(covariates)], values[:, own]], 1),
                (1, 0),
                value=1.0,
            )
            refuse_aliased(
                design,
                ["the baseline", *covariates.values(), *(self.labels[at] for at in own)],
                where,
            )

    def functions(self, trajectories: MixedModel, time: Tensor) -> Tensor:
        """1, the known terms, and then each group's multiplier times its feature of the basis."""
        time, paths = time.to(self.origin.dtype), trajectories._paths
        given = Variables(time, paths.at(time) if paths else self.average_covariates)
        known = side_by_side([self.columns[at] for at in self.known], given)
        known = (known - self.scale.center[self.known]) / self.scale.spread[self.known]
        multipliers = side_by_side(self.multipliers, given)
        labels = [self.labels[at] for at in self.known]
        labels += [
            self.labels[next(at for at, x, _ in self.linear if x == group)]
            for group in range(len(self.groups))
        ]
        both = torch.cat([known, multipliers], -1)
        refuse_undefined(both, labels, ~both.isfinite() & (time != 0)[..., None])
        read = {x: self.readers[x](trajectories.basis, time, self.origin) for x in set(self.groups)}
        blocks = (multipliers[..., at, None] * read[x] for at, x in enumerate(self.groups))
        return torch.cat([torch.ones_like(time)[..., None], known, *blocks], -1).nan_to_num(0, 0, 0)

    def coefficients(self, loadings: MixedParameters, weight: Tensor) -> Tensor:
        curves = loadings.curves_of_all_columns() * self.spread[:, None, None]
        columns = curves.new_ones(curves.shape[2]).diag()
        curves = curves + self.levels[..., None] * columns[0]
        terms, groups, outcomes = ([x[axis] for x in self.linear] for axis in range(3))
        each = weight[:, terms] / self.scale.spread[terms]
        constant = -(each @ self.scale.center[terms])[:, None] * columns[0]
        constant = (
            constant + weight[:, len(self.columns) :] @ columns[[1 + x for x in self.centres]]
        )
        members = curves.new_ones(len(self.groups)).diag()[:, groups]
        blocks = torch.einsum("gt,ct,tbv->cgbv", members, each, curves[outcomes]).flatten(1, 2)
        return torch.cat([constant[:, None], weight[:, self.known, None] * columns[0], blocks], 1)

    def units(self, trajectories: MixedModel, loadings: MixedParameters) -> Tensor:
        return pad(self.scale.spread, (0, len(self.centres)), value=1.0)

    def kinks(self, trajectories: MixedModel) -> Sequence[Tensor]:
        basis, found = trajectories.basis, {x for column in self.columns for x in column.kinks()}
        of_curves = basis._kinks()
        later = {x + y for _, x, window, _ in self.readers for y in (0, window or 0)} - {0}
        return [
            *map(self.origin.new_tensor, found),
            *(time + lag for lag in {x.lag for x in self.readers} for time in of_curves),
            *(self.origin + x for x in later),
        ]

    def _nonlinear(self) -> list[Nonlinear]:
        if not self.curved:
            return []
        inputs = [self._input(self.features[at]) for at in self._read_by_curved()]
        name = " or ".join(self.labels[at] for at in self.curved)
        return [Nonlinear(self.curved, inputs, self._curved_terms, f"model.hazard's {name}")]

    def _curved_terms(
        self, mixed: MixedModel, features: list[Tensor], time: Tensor, covariates: Tensor
    ) -> list[Tensor]:
        numbered: Any = dict(zip(self._read_by_curved(), features, strict=True))
        given, scale = Variables(time, covariates, numbered), self.scale
        return [
            (self.columns[at](given) - scale.center[at]) / scale.spread[at] for at in self.curved
        ]

    def _read_by_curved(self) -> list[int]:
        return sorted({x for at in self.curved for x in self.columns[at].reads("feature")})

    def _input(self, feature: Feature) -> Input:
        return Input(feature.outcome, self.readers[feature.reading], self.origin, *feature[2:])

    def _likely_values(self, mixed: MixedModel, batch: Batch) -> Variables:
        """At the visits and the durations, for random curves through the measurements.

        So a value has its measurements' quantiles, and terms are aliased only if they always are.
        """
        subject = torch.cat(
            [batch.subject, torch.arange(batch.n_subjects, device=self.origin.device)]
        )
        rows = slice(None, None, 1 + len(subject) // MOST_ROWS)
        subject, time = subject[rows], torch.cat([batch.time, batch.duration])[rows, None]
        changes, values, *_ = CovariatePaths.of(batch, time)
        paths = CovariatePaths(changes[subject], values[subject], True)
        basis, loadings = mixed._given(paths).basis, mixed.loadings()
        measured = pad(
            mixed.family.as_gaussian(batch).values, (0, 0, 0, batch.n_subjects), value=torch.nan
        )[rows]
        generator, curves, features = torch.Generator().manual_seed(0), {}, []
        for at in sorted({x.outcome for x in self.features}):
            column = measured[:, at]
            seen = (
                column[~column.isnan()]
                if not column.isnan().all()
                else mixed.outcomes.center[at, None]
            )
            level = torch.where(column.isnan(), seen[column.isnan().cumsum(0) % len(seen)], column)
            noise = torch.randn(
                len(time), basis.n_basis, generator=generator, dtype=time.dtype, device="cpu"
            )
            curve = _likely_shapes(mixed, at, noise.to(time)) * self.spread[at]
            curves[at] = (
                curve + (level - (basis(time)[:, 0] * curve).sum(1))[:, None] * basis.legendre[:, 0]
            )
        for feature in self.features:
            at, design = feature.outcome, self.readers[feature.reading](basis, time, self.origin)
            features.append((design[:, 0] * curves[at]).sum(1))
            if feature.of_noise:
                drawn = torch.randn(len(time), generator=generator, dtype=time.dtype, device="cpu")
                features[-1] = (self.spread[at] / 3).log() + 0.3 * drawn.to(time)
            if feature.as_mean:
                own = mixed.family.own(loadings, at, mixed.outcomes)[0, 0]
                features[-1] = mixed.family.each[at].mean(features[-1], own)
        return Variables(time[:, 0], paths.at(time)[:, 0], features)


def _likely_shapes(mixed: MixedModel, outcome: int, noise: Tensor) -> Tensor:
    """Smooth curves (row, basis) of about unit size, among those that the outcome can have."""
    basis, allowed = mixed.basis, mixed._projectors()
    degrees = torch.arange(basis.n_basis, device=noise.device)
    sizes = torch.where(degrees < basis.n_splines, 0.3**degrees, 0.3).to(noise)
    shapes = noise * sizes @ basis.legendre.T
    if allowed is None:
        return shapes
    values, axes = torch.linalg.eigh(allowed[outcome].sum(0))
    return shapes @ (axes * (values > 1e-6)) @ axes.T


def _is_its_curve(family: Any) -> bool:
    return family._has_scale() and not getattr(family, "is_censored", False)


def _key(factors: Sequence[Expression]) -> str:
    """The same for the same product."""
    nodes = (x for factor in factors for x in factor.modules() if isinstance(x, Expression))
    return str([(x.operation, x.value, getattr(x, "spline", None)) for x in nodes])
