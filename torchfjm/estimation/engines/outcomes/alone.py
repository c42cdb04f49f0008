"""EM for the outcomes' model alone, which is where the general engine starts."""

from torchfjm.estimation.engines.outcomes import m_step
from torchfjm.estimation.engines.outcomes.data import OutcomeData, OutcomeStatistics
from torchfjm.estimation.engines.outcomes.expansion import expand
from torchfjm.estimation.penalty import CurvePenalty
from torchfjm.nn.families.conditioning import Conditioner
from torchfjm.nn.trajectories.loadings import Loadings

MOST_ITERATIONS = 40
SLOW_GAIN = 1e-3
"""For each subject. Newton's method does better from here on."""


def fit_outcomes_alone(data: OutcomeData, loadings: Loadings, weight: float) -> Loadings:
    """Climb from `loadings`, under a roughness penalty of this `weight`, until EM slows."""
    model, before = data.model, -float("inf")
    matrices = CurvePenalty.of(model.basis, loadings).matrices(weight)
    prior = data.noise_prior()
    for _ in range(MOST_ITERATIONS):
        loadings = Loadings(*map(data.processes.agree, loadings))
        condition = Conditioner(loadings, model.basis.band_to_gram)
        statistics, total = OutcomeStatistics.zeros(loadings, data), prior.worth.new_zeros(1)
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
        loadings = m_step.update_outcomes(data, loadings, statistics, matrices, prior)
        loadings = expand(model, loadings, statistics.moments, matrices).loadings
    return loadings
