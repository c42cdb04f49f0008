"""The model, written once: the log density of a subject's data given their random effects.

It has a factor for the events, and one for each series of measurements that is not conditioned on
exactly. The fit, its derivatives, the forecasts and the checks all read the model from here.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.nn.events.rows import Rows
from torchfjm.nn.families.distributions import KINK_STEP, across_kinks
from torchfjm.nn.families.series import Series
from torchfjm.nn.families.sites import rescaled_site
from torchfjm.nn.likelihood.factors import Factor, Predictor, Summand
from torchfjm.nn.model_parts import ModelParts
from torchfjm.nn.parameters import Parameters
from torchfjm.nn.predictors.features import Input
from torchfjm.nn.user_parts import describe

MOST_LOG_NOISE = 30.0


def effect_coefficients(model: ModelParts, parameters: Parameters) -> dict[str, Tensor]:
    """Each matrix (function, effect) that a predictor multiplies the effects by."""
    mixed, association, loadings = model.mfmm, model.association, parameters.loadings
    hazards = association.coefficients(loadings, model.split(parameters.weight)[1])
    width = loadings.n_columns + model.n_frailties
    hazards = pad(hazards, (0, width - hazards.shape[2])) if mixed.variability else hazards
    if mixed.classes and mixed.classes.basis:
        own = pad(parameters["class_hazards"], (1, width - mixed.classes.count))
        hazards = torch.cat([hazards, own], 1)
    found = {f"association {cause}": matrix for cause, matrix in enumerate(hazards)}
    inputs = (x for terms in association._nonlinear() for x in terms.inputs)
    if outcomes := {*mixed.family.in_rows, *(x.outcome for x in inputs)}:
        curves = loadings.curves_of_all_columns(model.n_frailties)
        found |= {f"curve {at}": mixed.outcomes.spread[at] * curves[at] for at in sorted(outcomes)}
    if mixed.variability:
        noise = mixed.variability.curves(parameters, mixed.basis, model.n_frailties)
        found |= {f"noise {at}": matrix for at, matrix in noise.items()}
    return found


def direct_coefficients(model: ModelParts, parameters: Parameters) -> dict[str, Tensor]:
    """Each vector (function) that enters a predictor alone. Its entries are parameters."""
    family, found = model.mfmm.family, dict[str, Tensor]()
    covariates, features = model.split(parameters.weight)
    nonlinear = [at for terms in model.association._nonlinear() for at in terms.positions]
    for cause, baseline in enumerate(model.baselines_of(parameters)):
        found |= {f"covariates {cause}": covariates[cause], f"baseline {cause}": baseline}
    if nonlinear:
        found["nonlinear"] = features[:, nonlinear].flatten()
    if model.mfmm.classes:
        found["membership"] = parameters["membership"].flatten()
    for at in family.in_rows:
        parts = parameters["log_noise"][at, None], parameters["shape"][family.place(at)]
        found[f"family {at}"] = torch.cat(parts)
    return found


class Density:
    """At one set of parameters, for any subjects. `effects` are as `factors.py` describes them."""

    def __init__(self, model: ModelParts, parameters: Parameters) -> None:
        self.model, self.mixed, self.loadings = model, model.mfmm, parameters.loadings
        self.on_effects = effect_coefficients(model, parameters)
        self.direct = direct_coefficients(model, parameters)
        self.family_parameters = {
            at: self.mixed.family.own(self.loadings, at, self.mixed.outcomes)
            for at in (
                range(self.mixed.n_outcomes) if self.mixed.classes else self.mixed.family.in_rows
            )
        }
        """Each family's argument `own`."""
        self.nonlinear = model.association._nonlinear()
        self.inputs = [x for terms in self.nonlinear for x in terms.inputs]
        parts = [terms.name for terms in self.nonlinear]
        parts += ["The network of the NeuralAssociation"] * bool(model.neural)
        self.hazard_parts = " or ".join(filter(None, parts))
        """Any of the user's own that the hazard calls at each node, in words."""

    def measurements(self, series: Series, effects: Tensor) -> Factor:
        at, family = series.outcome, self.mixed.family.each[series.outcome]
        side = None if series.side is None else series.side[:, None]
        step = KINK_STEP * self.mixed.outcomes.spread[at]

        def log_density(curve: Tensor, parameters: Tensor, noise: Tensor | None = None) -> Tensor:
            def at_curve(curve: Tensor) -> Tensor:
                if noise is None:
                    return family(series.values[:, None], side, curve, parameters)
                scaled = (series.values[:, None] - curve) * (
                    -noise.clamp(-MOST_LOG_NOISE, MOST_LOG_NOISE)
                ).exp()
                return family(scaled, side, curve.new_zeros(()), parameters) - noise

            is_rough = family._has_kink and curve.requires_grad
            by_row = across_kinks(at_curve, curve, step) if is_rough else at_curve(curve)
            return (by_row @ series.seen[..., None])[..., 0]

        center = self.mixed.outcomes.center[at]
        predictors = [
            self._linear(effects, center, Summand(f"curve {at}", series.functions)),
            self._of_family(at),
        ]
        if f"noise {at}" in self.on_effects:
            predictors.append(
                self._linear(effects, 0 * center, Summand(f"noise {at}", series.functions))
            )
        return Factor(predictors, log_density, describe(family))

    def sites(
        self, series: Series, moments: Iterator[tuple[Tensor, Tensor]]
    ) -> list[tuple[Tensor, Tensor]]:
        """As `Family.site`, for the curve and any noise, whose means and variances come next."""
        at, (mean, variance) = series.outcome, next(moments)
        given = self.mixed.family.each[at], series, mean, variance, self.family_parameters[at]
        if f"noise {at}" not in self.on_effects:
            return [rescaled_site(*given)]
        slope, precision = rescaled_site(*given, torch.sub(*next(moments)))
        misfit = slope * (series.values - mean) + precision * variance
        return [(slope, precision), (misfit - 1, misfit + 1)]

    def membership(self, rows: Rows, effects: Tensor) -> Factor:
        """The prior chance of the class that each node is in."""
        classes = self.mixed.classes
        design = classes.design(rows.covariates[:, 0])
        odds = pad((design @ self.direct["membership"])[..., None], (0, effects.shape[2] - 1))
        return Factor(
            [
                Predictor((Summand("membership", design),), odds),
                Predictor((), effects[:, 1 : classes.count]),
            ],
            lambda odds, contrasts: (odds.log_softmax(2) * classes.chances(contrasts).round()).sum(
                2
            ),
            joint_rows=slice(None),
        )

    def noise_at(self, basis: Tensor, effects: Tensor) -> Tensor:
        """What the noise's formulas add to log σ (row, outcome), from (row, basis) and (row,
        effect)."""
        found = basis.new_zeros(len(basis), self.mixed.n_outcomes)
        for at in self.mixed.variability.outcomes if self.mixed.variability else ():
            found[:, at] = (basis @ self.on_effects[f"noise {at}"] * effects).sum(1)
        return found

    def events(self, rows: Rows, offset: Tensor, effects: Tensor) -> Factor:
        """Its first predictors are the linear part of each cause's log hazard."""
        return Factor(
            [*self.linear_hazards(rows, offset, effects), *self._nonlinear_inputs(rows, effects)],
            lambda *values: rows.log_density(self._log_hazards(rows, values)),
            self.hazard_parts,
            rows.joint_rows,
        )

    def log_hazards(
        self, rows: Rows, offset: Tensor, effects: Tensor, nodes: Tensor, with_baseline: bool = True
    ) -> Tensor:
        """(subject, node, cause, row)"""
        linear = self.linear_hazards(rows, offset, effects, with_baseline)
        values = [x.at(nodes) for x in (*linear, *self._nonlinear_inputs(rows, effects))]
        found = self._log_hazards(rows, values)
        return torch.stack(found, 2) if len(found) > 1 else found[0][:, :, None]

    def linear_hazards(
        self, rows: Rows, offset: Tensor, effects: Tensor, with_baseline: bool = True
    ) -> list[Predictor]:
        """For each cause: φ(t)'Γv + z'γ + log h₀(t), plus any term from outside the model."""
        covariates, found = rows.by_row(), []
        outside = (
            offset.T[..., None] if rows.log_risk is None else offset.T[..., None] + rows.log_risk
        )
        for cause, baseline in enumerate(rows.baselines):
            summands = [Summand(f"association {cause}", rows.functions)]
            summands += [Summand(f"covariates {cause}", covariates)] * bool(covariates.shape[2])
            summands += [Summand(f"baseline {cause}", baseline)] * with_baseline
            found.append(self._linear(effects, outside[:, cause], *summands))
        return found

    def curve(self, outcome: int, effects: Tensor) -> Tensor:
        """Its predictor is the basis times this times (1, x): (subject, basis, 1 + axis)."""
        level = self.mixed.outcomes.center[outcome] * self.mixed.basis.legendre[:, :1]
        curves = self.loadings.curves_of_all_columns(self.model.n_frailties)[outcome]
        return self.mixed.outcomes.spread[outcome] * curves @ effects + pad(
            level, (0, effects.shape[2] - 1)
        )

    def _linear(
        self, effects: Tensor, offset: Tensor, random: Summand, *fixed: Summand
    ) -> Predictor:
        assert isinstance(random.design, Tensor)
        lines = random.design @ (self.on_effects[random.name] @ effects)
        for name, design in fixed:
            vector = self.direct[name]
            offset = offset + (
                design @ vector if isinstance(design, Tensor) else design.log_hazard(vector)
            )
        lines[..., 0] += offset
        return Predictor((random, *fixed), lines)

    def _of_family(self, outcome: int) -> Predictor:
        parameters = self.family_parameters[outcome]
        halves = parameters.new_tensor([0.5] + [1] * (parameters.shape[2] - 1))  # log σ² to log σ
        return Predictor((Summand(f"family {outcome}", halves.diag()[None]),), parameters.mT)

    def _nonlinear_inputs(self, rows: Rows, effects: Tensor) -> list[Predictor]:
        """Each input and any family that it needs, the coefficients, and then v for any network."""
        found, mixed = [], self.mixed
        for at, given in enumerate(self.inputs):
            assert rows.inputs is not None
            design, name = (
                rows.inputs[:, :, at],
                f"{'noise' if given.of_noise else 'curve'} {given.outcome}",
            )
            level = design @ mixed.basis.legendre[:, 0] * mixed.outcomes.center[given.outcome]
            found.append(self._linear(effects, level * (not given.of_noise), Summand(name, design)))
            found += [self._of_family(given.outcome)] if given.as_mean or given.of_noise else []
        if self.nonlinear:
            weight = self.direct["nonlinear"]
            identity = torch.ones_like(weight).diag()[None]
            found.append(Predictor((Summand("nonlinear", identity),), weight[None, :, None]))
        return found + [Predictor((), effects)] * (self.model.neural is not None)

    def _log_hazards(self, rows: Rows, values: Sequence[Tensor]) -> list[Tensor]:
        """Each cause's (subject, node, row), from the values of the `events`' predictors."""
        n_causes, families, terms = self.model.n_causes, self.mixed.family.each, list[Tensor]()
        found, rest = list(values[:n_causes]), iter(values[n_causes:])
        known = rows.time[:, None], (rows.time if rows.recorded is None else rows.recorded)[:, None]

        def feature(given: Input, linear: Tensor) -> Tensor:
            if given.of_noise:
                return linear + next(rest)[..., :1]
            return families[given.outcome].mean(linear, next(rest)) if given.as_mean else linear

        for _, inputs, function, _ in self.nonlinear:
            features = [feature(x, next(rest)) for x in inputs]
            terms += function(self.mixed, features, *known)
        for at, weight in enumerate(next(rest).split(1, 2) if terms else ()):
            found[at // len(terms)] = found[at // len(terms)] + weight * terms[at % len(terms)]
        if (neural := self.model.neural) is not None:
            curves = self.loadings.curves_of_all_columns(self.model.n_frailties)
            identity = curves.new_ones(curves.shape[2]).diag()[None]
            log_risk = neural(neural.features(self.mixed, curves, rows, identity, next(rest)))
            if log_risk.shape[-1] not in (1, n_causes):
                raise ValueError(
                    f"The network must give 1 or {n_causes} values, not {log_risk.shape[-1]}."
                )
            found = [x + log_risk[..., at % log_risk.shape[-1]] for at, x in enumerate(found)]
        return found
