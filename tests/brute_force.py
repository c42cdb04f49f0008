"""The paper's formulas as they stand, one subject at a time, in NumPy and the user's units."""

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


@torch.no_grad()
def scores_given_outcomes(mfmm, cohort, subject):
    """Appendix C: log f(y), and the mean and covariance of the scores given y."""
    time = torch.tensor(cohort.time[cohort.subject == subject])
    values = cohort.values[cohort.subject == subject]
    phi, psi = mfmm.shared_eigenfunctions(time).numpy(), mfmm.specific_eigenfunctions(time).numpy()
    scale, n_outcomes = mfmm.scale.numpy(), mfmm.n_outcomes
    prior = np.diag(
        np.append(mfmm.shared_eigenvalues, np.tile(mfmm.specific_eigenvalues, n_outcomes))
    )
    design = np.hstack([np.vstack([b * phi for b in scale]), block_diag(*[b * psi for b in scale])])
    seen = ~np.isnan(values.T.ravel())
    if not seen.any():
        return 0.0, np.zeros(len(prior)), prior
    design, residual = design[seen], (values - mfmm.mean_curves(time).numpy()).T.ravel()[seen]
    noise = np.repeat(mfmm.noise_variance.numpy(), len(time))[seen]
    covariance = design @ prior @ design.T + np.diag(noise)
    gain = prior @ design.T @ np.linalg.inv(covariance)
    log_density = multivariate_normal.logpdf(residual, cov=covariance)
    return log_density, gain @ residual, prior - gain @ design @ prior


def grid(mean, covariance, n_nodes):
    """A product Gauss-Hermite rule over all the scores: nodes (node, score) and weights."""
    x, w = np.polynomial.hermite_e.hermegauss(n_nodes)
    nodes = np.stack(np.meshgrid(*[x] * len(mean)), -1).reshape(-1, len(mean))
    weights = np.prod(np.meshgrid(*[w / w.sum()] * len(mean)), 0).ravel()
    return mean + nodes @ np.linalg.cholesky(covariance).T, weights


@torch.no_grad()
def joint(model, cohort, subject, n_nodes=30):
    """Equations 5 and 6: the log likelihood, and the scores' posterior mean and covariance."""
    log_density, mean, covariance = scores_given_outcomes(model.mfmm, cohort, subject)
    scores, weights = grid(mean, covariance, n_nodes)
    gamma = np.zeros(model.n_features)
    gamma[model.linked] = model.coefficients.numpy()
    covariates = cohort.covariates[subject] - model.center.numpy()
    risk = np.exp(covariates @ gamma[: model.n_terms] + scores @ gamma[model.n_terms :])
    times, jumps = model.head.baseline.times.numpy(), model.head.baseline.log_jumps.exp().numpy()
    duration = cohort.duration[subject]
    weights = weights * np.exp(-jumps[times <= duration].sum() * risk)
    if cohort.event[subject]:
        weights *= jumps[times == duration].item() * risk
    moments = np.average(scores, 0, weights), np.cov(scores.T, aweights=weights, bias=True)
    return log_density + np.log(weights.sum()), *moments
