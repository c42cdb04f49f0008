"""The model's formulas as they stand, one subject at a time, in NumPy and the user's units."""

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


@torch.no_grad()
def linear_form(mfmm, time, covariates):
    """The means (time, outcome), the matrix from the scores to the stacked outcomes, and D."""
    time, n_outcomes = torch.tensor(time, dtype=torch.float64), mfmm.n_outcomes
    values = {name: group.values.numpy() for name, group in mfmm.estimates(mfmm.loadings()).items()}
    phi, psi = mfmm.shared_eigenfunctions(time).numpy(), mfmm.specific_eigenfunctions(time).numpy()
    if mfmm.specific_kind == "own":
        own, variances = psi, values["specific_eigenvalues"]
    else:
        own = [scale * psi for scale in values.get("specific_scale", values["scale"])]
        variances = np.tile(values["specific_eigenvalues"], n_outcomes)
    design = np.hstack([np.vstack([scale * phi for scale in values["scale"]]), block_diag(*own)])
    known = mfmm.mean_covariates(torch.tensor(covariates[list(mfmm.mean_terms)]))
    effects = mfmm.basis(time) @ (mfmm.loadings().mean[..., 1:] @ known).T * mfmm.outcomes.spread
    prior = np.diag(np.append(values["shared_eigenvalues"], variances))
    return (mfmm.mean_curves(time) + effects).numpy(), design, prior


@torch.no_grad()
def scores_given_outcomes(mfmm, cohort, subject, until=np.inf):
    """Appendix C: log f(y), and the mean and covariance of the scores given y."""
    visits = (cohort.subject == subject) & (cohort.time <= until)
    means, design, prior = linear_form(mfmm, cohort.time[visits], cohort.covariates[subject])
    residual = (cohort.values[visits] - means).T.ravel()
    seen = ~np.isnan(residual)
    if not seen.any():
        return 0.0, np.zeros(len(prior)), prior
    design, residual = design[seen], residual[seen]
    noise = np.repeat(mfmm.noise_variance.numpy(), visits.sum())[seen]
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
def hazards(model, cohort, subject, scores):
    """For each cause: the times of the subject's jumps, their sizes, and the risks (node)."""
    stratum = 0 if cohort.stratum is None else cohort.stratum[subject]
    covariates = cohort.covariates[subject] - model.covariates.center.numpy()
    for head, linked in zip(model.heads, model.coefficients.view(model.n_causes, -1), strict=True):
        gamma, mine = np.zeros(model.n_features), head.baseline.strata == stratum
        gamma[model.linked.numpy()] = linked
        risk = np.exp(covariates @ gamma[: model.n_terms] + scores @ gamma[model.n_terms :])
        yield head.baseline.times[mine].numpy(), head.baseline.log_jumps[mine].exp().numpy(), risk


def survival(model, cohort, subject, scores, time):
    parts = hazards(model, cohort, subject, scores)
    return np.exp(-sum(jumps[times <= time].sum() * risk for times, jumps, risk in parts))


def joint(model, cohort, subject, n_nodes):
    """Equations 5 and 6: the log likelihood, and the scores' posterior mean and covariance."""
    log_density, mean, covariance = scores_given_outcomes(model.mfmm, cohort, subject)
    scores, weights = grid(mean, covariance, n_nodes)
    duration = cohort.duration[subject]
    weights = weights * survival(model, cohort, subject, scores, duration)
    if cause := cohort.cause[subject]:
        times, jumps, risk = list(hazards(model, cohort, subject, scores))[cause - 1]
        weights *= jumps[times == duration].item() * risk
    if cohort.entry is not None:
        unseen, prior = grid(
            *scores_given_outcomes(model.mfmm, cohort, subject, -np.inf)[1:], n_nodes
        )
        log_density -= np.log(
            prior @ survival(model, cohort, subject, unseen, cohort.entry[subject])
        )
    moments = np.average(scores, 0, weights), np.cov(scores.T, aweights=weights, bias=True)
    return log_density + np.log(weights.sum()), *moments
