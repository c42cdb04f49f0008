"""Subjects' posteriors under draws of the parameters, from the posteriors at the estimates.

Write the scores and any frailty as η = m + Fz, where N(m, FF') is their distribution given the
measurements, with a Gaussian site in place of any that is not Gaussian. Each draw has its own m and
F, by exact conditioning. The moments of z change little with the parameters, so they are found
once, and each draw moves the mean by one Newton step. That is enough for a marker's variance. For
a quantile it is the centre of an importance sample, whose weights are exact.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchfjm.nn.families.sites import Sites
from torchfjm.nn.forecasts.draws import Draws
from torchfjm.nn.integrate.conditioning import GaussianScores
from torchfjm.nn.integrate.risk import normalise, systematic_resample
from torchfjm.nn.integrate.sampling import sobol_sets
from torchfjm.nn.likelihood.base import Likelihood, Posterior, Subjects
from torchfjm.nn.likelihood.objective import needs_sampling
from torchfjm.nn.small_matrices import product

POINTS = 24
"""For each draw of the parameters. Resampling fewer than were weighed would make them uneven."""
UNWEIGHTED_POINTS = 16
"""As good where the events do not weigh them, since Sobol's points balance in powers of two."""
WIDER = 1.15
"""The points' scale in a model with sites, whose tails may be light. It weighs twice as many."""
NETWORK_WIDTH = 512
"""How many values a network is taken to hold for each rate."""
LEAST_RATE = 1e-9
"""Of a subject's expected events, for one who has not yet been at risk."""


class _Gaussian(NamedTuple):
    scores: GaussianScores
    sites: list[Sites]
    centre: Tensor
    """m: (subject, latent, 1)."""


class ImportanceProposal:
    """From the `subjects`' `posterior` under the `likelihood` at the estimates."""

    def __init__(self, likelihood: Any, subjects: Subjects, posterior: Posterior) -> None:
        lines, second, self.rates = likelihood.summary(posterior)
        self.subjects, self.identity = subjects, lines.new_ones(lines.shape[1]).diag()
        self.size = lines[..., 0].numel() * min(len(self.identity), 2 * POINTS) + self.rates.numel()
        """About how many values the work on one draw holds."""
        self.is_sampled, first = needs_sampling(likelihood.model), second[..., :1]
        of_nodes = second - first * first.mT
        self.predictors = []
        """Each series of measurements that are not Gaussian, and its predictors' two moments."""
        self.noise: dict[int, Tensor] = {}
        """By outcome, what its formula adds to log σ, such as to give the expected precision."""
        self.classes = likelihood.model.mfmm.classes
        for series in subjects.observations.rows:
            on_nodes = series.functions @ likelihood.density.curve(
                series.outcome, self._full(lines)
            )
            variance = (on_nodes @ of_nodes * on_nodes).sum(2)
            self.predictors.append((series, (on_nodes @ first)[..., 0], variance))
            if (noise := likelihood.density.on_effects.get(f"noise {series.outcome}")) is not None:
                on_nodes = series.functions @ noise @ self._full(lines)
                self.noise[series.outcome] = (on_nodes @ first)[..., 0] - (
                    on_nodes @ of_nodes * on_nodes
                ).sum(2)

        scores, _, centre = self._condition(likelihood)
        seen = scores.root(lines - pad(centre, (0, lines.shape[2] - 1)), "inverse")
        self.mean, self.axes = seen @ first, seen[..., 1:]
        """The covariance of z is I + axes × change × axes'."""
        self.change = of_nodes[:, 1:, 1:] - torch.ones_like(first[:, 1:, 0]).diag_embed()
        if self.predictors:  # whose sites make F another than the nodes'
            self.change = seen @ of_nodes @ seen.mT - self.identity
            self.axes = self.identity.expand_as(self.change)
        self.scale = torch.full_like(self.mean, WIDER if self.is_sampled else 1.0)
        """Of the points along each axis. No site stands for what the visits say of the noise."""
        if self.noise and (count := likelihood.model.mfmm.variability.n_random):
            own = self.axes[:, -count:]
            variances = 1 + (own @ self.change * own).sum(2, True)
            self.scale[:, -count:] *= variances.nan_to_num().clamp(0.02**2, 1).sqrt()
        self.likelihood, self.point = likelihood, self._full(centre + scores.root(self.mean))
        self.log_rates = likelihood.log_rates(subjects, self.point)
        self.scores, self.total = scores, self.rates.sum((1, 2))[:, None, None] + LEAST_RATE
        self.slope = self._slope(likelihood, scores, self.rates)
        self.informed = self._informed(likelihood, scores, self.slope)

    def moments(self, draw: Likelihood, design: Tensor) -> tuple[Tensor, Tensor]:
        """Under the `draw`, the mean and variance of `design` (outcome, time, column, subject)."""
        scores, _, centre = self._condition(draw)
        slope = self._slope(draw, scores, self.rates)
        informed = self._informed(draw, scores, slope)
        parts = [self._mean(draw, centre, scores, slope), informed, self.informed, self.axes]
        lines = scores.root(torch.cat(parts, 2))
        lines[..., :1] += centre
        fixed, random = design.tensor_split([len(self.subjects.sums.fixed)], 2)
        seen = scores.by_outcome(lines[:, : len(scores.mean)].movedim(0, -1).contiguous())
        found = product(random, seen)
        mean = found[:, :, 0] + product(fixed, self.subjects.sums.fixed[:, None])[:, :, 0]
        shared = product(random, scores.by_outcome(scores.shared_factor))
        own = product(random[:, :, scores.shared_rank :], scores.specific_factor)
        variance = shared.square().sum(2) + own.square().sum(2)
        variance += (product(found[:, :, 3:], self.change.movedim(0, -1)) * found[:, :, 3:]).sum(2)
        # What the events say of the draw's direction takes the place of what they said before.
        return mean, (variance + found[:, :, 2].square() - found[:, :, 1].square()).clamp(min=0)

    def map(
        self,
        draws: Draws,
        work: Callable[[Any, Tensor, Tensor], Tensor],
        follow_up: Any = None,
        size: int = 0,
    ) -> Tensor:
        """`work` on each draw, its effects and its nodes of equal weight, stacked by draw.

        The nodes are stratified by the hazard in `follow_up`, by default the subjects' own. `size`
        is how many values the work holds for a node.
        """
        n_draws, subjects = len(draws.vectors), self.subjects
        later = subjects._replace(follow_up=follow_up or subjects.follow_up)
        log_rates = self.likelihood.log_rates(later, self.point)
        shares = log_rates.flatten(1).softmax(1).view_as(log_rates)
        kept = POINTS if self.likelihood.heeds_survival else UNWEIGHTED_POINTS
        n_points = kept * (2 if self.is_sampled else 1)
        points = sobol_sets(n_draws, n_points, len(self.identity)).to(self.mean)
        steps = torch.arange(n_draws * kept, device=points.device).to(points)
        levels = ((steps + 0.5) / len(steps)).view(kept, n_draws).T

        def one(draw: Any, points: Tensor, levels: Tensor) -> Tensor:
            return work(draw, *self._sample(draw, later, shares, points, levels))

        n_rows = self.rates[0].numel() + 4 * sum(x.shape[1] for _, x, _ in self.predictors)
        n_rows *= self.classes.count if self.classes else 1
        size = self.size + len(self.mean) * max(n_points * n_rows, kept * size)
        size *= 1 if self.likelihood.model.neural is None else NETWORK_WIDTH
        return draws.map(one, points, levels, size=size)

    def _sample(
        self, draw: Any, later: Subjects, shares: Tensor, points: Tensor, levels: Tensor
    ) -> tuple[Tensor, Tensor]:
        scores, sites, centre = self._condition(draw)
        mean = self._mean(draw, centre, scores, self._slope(draw, scores, self.rates))
        # Householder's reflection turns the first axis to where the hazard rises fastest.
        steepest = normalize(
            scores.root(draw.survival_slope(later, shares)[..., None], "transposed"), dim=1
        )
        mirror = normalize(steepest + self.identity[:, :1], dim=1)
        axes = self.identity
        if len(points) < len(axes):  # it is then less work to give each point an axis of its own
            axes, points = points.T, torch.ones_like(points[:, 0]).diag()
        axes, of_class, nodes = axes - 2 * mirror * (mirror.mT @ axes), mean[..., :0], points
        if self.classes:  # every point is moved into each class in turn
            first = self.identity[:, : self.classes.n_contrasts].expand(len(mean), -1, -1)
            rows, contrasts = scores.root(first, "transposed").mT, self.classes.contrasts
            of_class = rows.mT @ torch.linalg.inv(rows @ rows.mT)
            mean = mean - of_class @ (rows @ mean + centre[:, : rows.shape[1]])
            axes = axes - of_class @ (rows @ axes)
            nodes = torch.cat(
                [contrasts.repeat_interleave(len(points), 0), points.repeat(len(contrasts), 1)], 1
            )
        lines = torch.cat([mean, of_class, self.scale * axes], 2)
        effects = self._full(scores.root(lines) + pad(centre, (0, lines.shape[2] - 1)))
        drawn = (nodes[:, -points.shape[1] :] @ axes.mT).square().sum(2)
        nodes = pad(nodes, (1, 0), value=1.0).expand(len(mean), -1, -1)
        terms = (drawn - (nodes @ lines.mT).square().sum(2)) / 2
        terms = terms + draw.log_survival(self.subjects, effects, nodes)
        for site in sites:
            _, (curve, *_), exact = draw.density.measurements(site.series, effects).evaluate(nodes)
            terms = terms + exact - site.log_density(curve)
        chosen = systematic_resample(normalise(terms, 1)[0], levels)
        return effects, nodes[0][chosen]

    def _condition(self, draw: Any) -> _Gaussian:
        sums, sites, mixed = draw.whitened(self.subjects).sums, [], draw.model.mfmm
        for series, mean, variance in self.predictors:
            at = series.outcome
            given = draw.density.family_parameters[at]
            sites.append(
                Sites.of(series, mixed.family.each[at], mean, variance, given, self.noise.get(at))
            )
            sums = sites[-1].added_to(sums, mixed.basis, mixed.outcomes, draw.parameters.loadings)
        scores = draw.condition(self.subjects._replace(sums=sums))
        centre = pad(scores.mean.T, (0, len(self.identity) - len(scores.mean)))
        return _Gaussian(scores, sites, centre[..., None])

    def _full(self, lines: Tensor) -> Tensor:
        """With the fixed effects before the latent ones."""
        fixed = self.subjects.sums.fixed.T[..., None]
        return torch.cat([pad(fixed, (0, lines.shape[2] - 1)), lines], 1)

    def _slope(self, draw: Likelihood, scores: GaussianScores, rates: Tensor) -> Tensor:
        """The gradient in z (subject, latent, 1) of the events' log density, at these `rates`."""
        return scores.root(draw.survival_slope(self.subjects, rates)[..., None], "transposed")

    def _informed(self, draw: Likelihood, scores: GaussianScores, slope: Tensor) -> Tensor:
        """u (subject, latent, 1), where the events take about uu' from the covariance of z.

        This is Laplace's approximation, with all the rows as one.
        """
        slope = self._slope(draw, scores, 0 * self.rates) - slope
        return slope / (self.total + slope.square().sum(1, keepdim=True)).sqrt()

    def _mean(
        self, draw: Likelihood, centre: Tensor, scores: GaussianScores, slope: Tensor
    ) -> Tensor:
        """Of z, after a step for the first-order change in the gradient: (subject, latent, 1)."""
        log_rates = draw.log_rates(self.subjects, self._full(centre + scores.root(self.mean)))
        rates = self.rates * (1 + (log_rates - self.log_rates))
        # The draw changes the rates, and the directions in which they act. The product of the two
        # changes is left out, since with many events it would swamp the step.
        change = self._slope(self.likelihood, self.scores, rates) + slope - 2 * self.slope
        step = change + self.axes @ (self.change @ (self.axes.mT @ change))
        # A draw's hazard may see a direction that the estimates' does not. It adds this curvature.
        return self.mean + step / (1 + (step * change).sum(1, keepdim=True) / self.total)
