"""Models of the markers with formulas: lme4's mixed model, and the MFMM with fixed terms."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfjm.data.batch import Batch
from torchfjm.errors import InputError
from torchfjm.formulas.basis import FormulaBasis
from torchfjm.formulas.expressions import side_by_side
from torchfjm.formulas.factors import INTERCEPT
from torchfjm.formulas.splines import SplineColumn
from torchfjm.formulas.training import first_aliased, joined, refuse_aliased, refuse_undefined
from torchfjm.nn.families.family import Family
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.predictors.centres import Centres
from torchfjm.nn.predictors.classes import Classes
from torchfjm.nn.predictors.fpca import FPCA
from torchfjm.nn.predictors.mfmm import MFMM
from torchfjm.nn.predictors.mixed import Estimates, MixedModel
from torchfjm.nn.predictors.process import Process

CONSTANT = -1
"""The position of the intercept among the columns."""


class MarkerTerms(NamedTuple):
    """One marker's, as positions among the columns of the `FormulaBasis`."""

    name: str
    fixed: list[int]
    offsets: list[int]
    correlated: list[int]
    independent: list[int]


class WithFormulas(MixedModel):
    """A marker's mean is its `base`, plus any sum of its fixed terms and its smooth part."""

    basis: FormulaBasis
    base: Tensor
    """The offsets less the outcome's average, on the working scale: (outcome, basis)."""
    span: Tensor
    """The projector onto the rest of each mean: (outcome, basis, basis)."""
    class_span: Tensor
    """That onto the part of it which differs between classes."""

    def take_formulas(
        self, basis: FormulaBasis, markers: Sequence[MarkerTerms], centres: Centres | None
    ) -> None:
        self.basis, self.markers, self.centres = basis, list(markers), centres
        zeros = basis.knots.new_zeros(self.n_outcomes, basis.n_basis)
        self.mean_coefficients = nn.Parameter(zeros.clone())
        self.free_fixed = zeros.new_ones(basis.n_basis * (1 + self._n_latent_means)).diag()
        self.register_buffer("base", zeros.clone())
        self.register_buffer("span", zeros.diag_embed())

    def take_classes(self, classes: Classes) -> None:
        self.classes, like = classes, self.base
        self.free_fixed = like.new_ones(self.basis.n_basis * classes.count).diag()
        self.class_means = nn.Parameter(like.new_zeros(*like.shape, classes.n_contrasts))
        self.register_buffer("class_span", torch.zeros_like(self.span))

    def adapt_in_parts(self, parts: Iterable[Batch]) -> None:
        super().adapt_in_parts(parts)
        self.adapt_formula(parts)

    @torch.no_grad()
    def adapt_formula(self, parts: Iterable[Batch]) -> None:
        basis, batch = self.basis, joined(parts)
        if self.centres:
            self.centres.adapt(parts)
        seen = ~batch.values.isnan().T
        noise = {x.outcome: x.fixed for x in self.variability.terms} if self.variability else {}
        for outcome, (marker, visits) in enumerate(zip(self.markers, seen, strict=True)):
            for at in {
                *marker.fixed,
                *marker.correlated,
                *marker.independent,
                *noise.get(outcome, ()),
            } - {CONSTANT}:
                for spline in basis.columns[at].modules():
                    if isinstance(spline, SplineColumn):
                        spline.adapt(basis.variables(batch, visits))
        values = side_by_side(basis.columns, basis.variables(batch, slice(None)))
        refuse_undefined(values, basis.labels, ~values.isfinite())
        basis.scale.adapt([values])
        basis.average_covariates.copy_(batch.all_covariates().mean(0))
        design, coordinates = basis._at_visits(batch, slice(None)), basis.coordinates()
        for at, (marker, visits) in enumerate(zip(self.markers, seen, strict=True)):
            where, columns = f"the formula of {marker.name!r}", design[visits] @ self.mean_axes(at)
            if self.has_eigenfunctions:  # whose splines the visits need not determine
                left, sizes, _ = torch.linalg.svd(columns[:, : basis.n_splines], False)
                columns = torch.cat(
                    [left[:, sizes > 1e-8 * sizes[0]], columns[:, basis.n_splines :]], 1
                )
            smooth = ["the smooth mean"] * (columns.shape[1] - len(marker.fixed))
            refuse_aliased(columns, smooth + self.labels(marker.fixed), where)
            self._check_random(at, design[visits] @ coordinates, batch.subject[visits], where)
            terms = [CONSTANT, *noise.get(at, ())]
            refuse_aliased(
                design[visits] @ coordinates[:, terms],
                self.labels(terms),
                f"the noise of {marker.name!r}",
            )
            if self.classes:
                axes = torch.linalg.qr(self.mean_axes(at, self.by_class(at))).Q
                self.class_span[at] = axes @ axes.T
            axes = torch.linalg.qr(self.mean_axes(at)).Q
            base = (
                coordinates[:, marker.offsets].sum(1)
                - self.outcomes.center[at] * coordinates[:, CONSTANT]
            )
            self.span[at], self.base[at] = axes @ axes.T, base / self.outcomes.spread[at]

    def mean_axes(self, outcome: int, fixed: list[int] | None = None) -> Tensor:
        """Any splines, and then the fixed terms in the user's units: (basis, any)."""
        basis = self.basis
        splines = basis.knots.new_ones(basis.n_basis).diag()[
            :, : basis.n_splines * self.has_eigenfunctions
        ]
        return torch.cat(
            [
                splines,
                basis.coordinates()[:, self.markers[outcome].fixed if fixed is None else fixed],
            ],
            1,
        )

    def labels(self, columns: Sequence[int]) -> list[str]:
        return [[*self.basis.labels, INTERCEPT][at] for at in columns]

    def patterns(self, columns: Sequence[int]) -> list[str]:
        return list(map(escape, self.labels(columns)))

    def by_class(self, outcome: int) -> list[int]:
        """The fixed terms that each class has its own coefficient for: those of time alone."""
        columns = self.basis.columns
        return [
            at
            for at in self.markers[outcome].fixed
            if at == CONSTANT or not columns[at].reads("column")
        ]

    def _check_random(self, outcome: int, values: Tensor, subject: Tensor, where: str) -> None:
        """Refuse a random effect whose variances the measurements cannot tell from the others."""

    def _random_projectors(self) -> Tensor:
        raise NotImplementedError

    def _mean(self) -> Tensor:
        own = self.base + (self.span @ (self.mean_coefficients - self.base)[..., None])[..., 0]
        if self.classes:
            return torch.cat([own[..., None], self.class_span @ self.class_means], 2)
        has_centres = [
            [x == at for x in self.centres.outcomes] if self.centres else []
            for at in range(self.n_outcomes)
        ]
        return torch.cat(
            [own[..., None], self.basis.legendre[:, :1] * own.new_tensor(has_centres)[:, None]], 2
        )

    def _assign_mean_and_noise(self, loadings: MixedParameters) -> None:
        self.mean_coefficients.copy_(loadings.mean[..., 0])
        self.family.assign(loadings)
        if self.classes:
            self.class_means.copy_(loadings.mean[..., 1:])

    def _projectors(self) -> Tensor:
        fixed = pad(self.span[:, None], (0, 0, 0, 0, 0, self._n_latent_means))
        if self.classes:
            fixed[:, 1:] = self.class_span[:, None]
        return torch.cat([fixed, self._random_projectors()], 1)

    def _restrictions(self, loadings: MixedParameters) -> Tensor:
        found, projectors = [], self._projectors()
        for part, columns in zip(loadings[:3], loadings.columns, strict=True):
            values, axes = torch.linalg.eigh(projectors[: len(part), columns])
            found.append((part.mT[:, :, None] @ axes)[:, :, 0][values < 0.5])
        return torch.cat(found)


class FormulaMFMM(WithFormulas, MFMM):
    """The MFMM, whose processes use the splines alone."""

    def loadings(self) -> MixedParameters:
        return self._resized(super().loadings(), len(self.basis.columns))

    def assign(self, loadings: MixedParameters) -> tuple[MixedParameters, Tensor, Tensor]:
        count = len(self.basis.columns)
        held, shared, specific = super().assign(self._resized(loadings, -count))
        return self._resized(held, count)._replace(mean=self._mean()), shared, specific

    def _random_projectors(self) -> Tensor:
        splines = pad(
            self.basis.whitening.new_ones(self.basis.n_splines), (0, len(self.basis.columns))
        )
        return splines.diag().expand(self.n_outcomes, self.shared.rank + self.specific.rank, -1, -1)

    @staticmethod
    def _resized(loadings: MixedParameters, rows: int) -> MixedParameters:
        shared, specific = (
            pad(x, (0, 0, 0, rows)) if x.numel() else x.new_zeros(len(x), x.shape[1] + rows, 0)
            for x in loadings[1:3]
        )
        return loadings._replace(shared=shared, specific=specific)


class _RandomEffects(nn.Module):
    """As a `Process`, for one block of correlated effects and then some independent ones."""

    reference: Tensor
    """Each effect's axis among all the outcomes' functions: (outcome × basis, effect)."""

    def __init__(self, like: Tensor, n_correlated: int) -> None:
        super().__init__()
        self.rank, self.correlated = like.shape[1], Process(like.new_ones(n_correlated).diag())
        self.log_deviations = nn.Parameter(like.new_full((self.rank - n_correlated,), -1))
        self.register_buffer("reference", like)

    def forward(self) -> Tensor:
        return self.reference @ torch.block_diag(
            self.correlated(), self.log_deviations.exp().diag()
        )

    def assign(self, loadings: Tensor) -> tuple[Tensor, Tensor]:
        count = self.correlated.rank
        block, rest = self.reference.tensor_split([count], 1)
        _, rotation = self.correlated.assign(block.T @ loadings[:, :count])
        deviations = (rest * loadings[:, count:]).sum(0)
        self.log_deviations.copy_(deviations.abs().clamp(min=torch.finfo(rest.dtype).eps).log())
        return self(), torch.block_diag(rotation, (1 - 2 * (deviations < 0)).to(rest).diag())


class FormulaLines(WithFormulas, FPCA):
    """A linear mixed model for each marker. Its scores are rotations of the random effects."""

    has_eigenfunctions = False
    shared: Any

    def __init__(
        self,
        basis: FormulaBasis,
        markers: Sequence[MarkerTerms],
        centres: Centres | None,
        families: Sequence[Family],
    ) -> None:
        super().__init__(basis, len(markers), 0, 0, families=families)
        self.take_formulas(basis, markers, centres)
        correlated = [(at, x) for at, marker in enumerate(markers) for x in marker.correlated]
        self.effects = correlated + [(at, x) for at, y in enumerate(markers) for x in y.independent]
        """The outcome and the column of each random effect."""
        like = basis.knots.new_zeros(len(markers) * basis.n_basis, len(self.effects))
        self.shared = _RandomEffects(like, len(correlated))

    @torch.no_grad()
    def adapt_formula(self, parts: Iterable[Batch]) -> None:
        super().adapt_formula(parts)
        axes, count = self._axes(), self._n_correlated
        # Each marker's block alone, since a Householder reflection would mix the markers' rows.
        gram = torch.linalg.cholesky(axes[:, :count].T @ axes[:, :count], upper=True)
        block = torch.linalg.solve_triangular(gram, axes[:, :count], upper=True, left=False)
        self.shared.reference.copy_(
            torch.cat([block, nn.functional.normalize(axes[:, count:], dim=0)], 1)
        )

    def assign(self, loadings: MixedParameters) -> tuple[MixedParameters, Tensor, Tensor]:
        held, shared, specific = super().assign(loadings)
        return held._replace(mean=self._mean()), shared, specific

    def _effect_roots(self, loadings: MixedParameters) -> tuple[Tensor, list[str]]:
        axes = self._axes()
        scaled = (loadings.shared * self.outcomes.spread[:, None, None]).flatten(0, 1)
        sizes = axes.norm(dim=0)
        roots = torch.linalg.pinv(axes / sizes) / sizes[:, None] @ scaled
        return roots, [f"{self.outcome_names[at]}:{x}" for at, x in self._effect_labels()]

    def _effect_labels(self) -> list[tuple[int, str]]:
        return [(at, escape(self.labels([x])[0])) for at, x in self.effects]

    def estimates(self, loadings: MixedParameters) -> dict[str, Estimates]:
        (roots, names), count = self._effect_roots(loadings), self._n_correlated
        variances, pairs = roots.square().sum(1), list(combinations(range(count), 2))
        groups = {"random_variance": Estimates(variances, names)}
        if pairs:
            first, second = (list(x) for x in zip(*pairs, strict=True))
            values = (roots[first] * roots[second]).sum(1) / (
                variances[first] * variances[second]
            ).sqrt()
            groups["random_correlation"] = Estimates(
                values, [f"{names[a]}, {names[b]}" for a, b in pairs]
            )
        return groups | MixedModel.estimates(self, loadings)

    @property
    def _n_correlated(self) -> int:
        return self.shared.correlated.rank

    def _axes(self) -> Tensor:
        """Each random effect's term in the user's units: (outcome × basis, effect)."""
        outcomes, columns = (list(x) for x in zip(*self.effects, strict=True))
        owners = torch.ones_like(self.outcomes.spread).diag()[:, None, outcomes]
        return (owners * self.basis.coordinates()[:, columns]).flatten(0, 1)

    def _random_projectors(self) -> Tensor:
        axes, count = self.shared.reference.unflatten(0, (self.n_outcomes, -1)), self._n_correlated
        each = axes.mT[..., None] * axes.mT[:, :, None]
        return torch.cat(
            [each[:, :count].sum(1, True).expand(-1, count, -1, -1), each[:, count:]], 1
        )

    def _check_random(self, outcome: int, values: Tensor, subject: Tensor, where: str) -> None:
        marker = self.markers[outcome]
        labels = self.labels(columns := marker.correlated + marker.independent)
        refuse_aliased(design := values[:, columns], labels, f"the random part of {where}")
        if not columns:
            return
        # The measurements' covariance is linear in each variance, with a matrix for each subject.
        # These are those matrices' inner products, in coordinates that keep their digits.
        design, triangle = torch.linalg.qr(design.double())
        triangle = triangle / triangle.norm(dim=0)
        triangle[:, : len(marker.correlated)] = torch.ones_like(triangle[0]).diag()[
            :, : len(marker.correlated)
        ]
        design = design @ triangle * len(design) ** 0.5
        gram = design.new_zeros(1 + int(subject.max()), *triangle.shape)
        gram.index_add_(0, subject, design[:, :, None] * design[:, None])
        pairs = [
            (a, b)
            for b in range(len(columns))
            for a in range(b + 1)
            if a == b or b < len(marker.correlated)
        ]
        a, b = (list(x) for x in zip(*pairs, strict=True))
        whole = torch.einsum("sac,sbd->abcd", gram, gram)
        products = (whole + whole.transpose(2, 3))[a, b][:, a, b] / 2
        if has_noise := outcome not in self.family.unscaled:
            traces = gram.sum(0)[a, b]
            products = pad(products, (1, 0, 1, 0), value=len(design))
            products[0, 1:] = products[1:, 0] = traces
        sizes, axes = torch.linalg.eigh(products)
        if found := first_aliased(
            (axes * sizes.masked_fill(sizes < 1e-11 * sizes[-1], 0).sqrt()).T
        ):
            raise InputError(
                f"In {where}, the random effect of {labels[pairs[found[0] - has_noise][1]]} is not "
                "identified: the visits cannot tell its variance from the noise or from the other "
                "random effects. It needs a term that varies within subjects who have enough "
                "visits. Take it out of the brackets."
            )


def escape(label: str) -> str:
    """As a pattern for a name."""
    return label.replace("{", "{{").replace("}", "}}")
