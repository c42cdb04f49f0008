"""EM for the outcomes' model alone, which is where every other model starts."""

from torchfjm.estimation.em.expansion import expand
from torchfjm.estimation.em.outcome_step import update_outcomes
from torchfjm.estimation.outcomes.data import OutcomeData, OutcomeStatistics
from torchfjm.estimation.penalty import CurvePenalty
from torchfjm.nn.integrate.conditioning import Conditioner
from torchfjm.nn.loadings import MixedParameters

MOST_ITERATIONS = 40
SLOW_GAIN = 1e-3
"""For each subject. Newton's method does better from here on."""


def fit_outcomes_alone(
    data: OutcomeData, loadings: MixedParameters, weight: float
) -> MixedParameters:
    """Climb from `loadings`, under a roughness penalty of this `weight`, until EM slows."""
    model, before = data.model, -float("inf")
    matrices = CurvePenalty.of(model.basis, loadings).matrices(weight)
    prior = data.noise_prior()
    for _ in range(MOST_ITERATIONS):
        loadings = MixedParameters(*map(data.processes.agree, loadings))
        condition = Conditioner(loadings, model.basis.band_to_gram)
        statistics = OutcomeStatistics.zeros(loadings, data)
        total = prior.degrees_of_freedom.new_zeros(1)
        for sums in data.chunks:
            scores = condition(sums)
            none = scores.shared_factor[:, :0]
            statistics.add(sums, *scores.column_moments(sums.fixed, scores.mean, none, none))
            total += scores.log_density.sum()
        data.processes.add_up([*statistics, total])
        (log_likelihood,) = data.processes.decide(total)
        if not log_likelihood - before > SLOW_GAIN * data.n_subjects:
            break
        before = log_likelihood
        loadings = update_outcomes(data, loadings, statistics, matrices, prior)
        if model.has_scales or model._projectors() is None:  # or it would leave what is allowed
            loadings = expand(model, loadings, statistics.moments, matrices).loadings
    return loadings
