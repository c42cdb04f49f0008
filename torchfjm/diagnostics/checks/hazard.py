"""Checks of each hazard: observed against expected events, in bins of time, at drawn scores."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.data.batch import Batch
from torchfjm.data.cohort import Cohort
from torchfjm.diagnostics.checks.finding import Check, two_sided
from torchfjm.diagnostics.remedies import Remedies, advise
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.density import Density
from torchfjm.nn.likelihood.layout import rows_at
from torchfjm.results.laws import chi_square_tail
from torchfjm.specify.naming import fill

N_BINS, N_PERIODS, N_GROUPS = 24, 4, 5
LEAST_EVENTS = 20
LEAST_RATIO = 1.25
"""Of observed to expected events, or its inverse, that matters."""


class Bins(NamedTuple):
    """One cause's follow-up, cut so that each bin has as many events."""

    edges: np.ndarray
    observed: np.ndarray
    """(subject, bin)"""
    expected: np.ndarray
    """(draw, subject, bin)"""
    log_risk: np.ndarray
    """(draw, subject, bin)"""
    features: np.ndarray
    """On the working scale: (draw, subject, bin, feature)."""


def hazard_checks(
    model: JointModel, cohort: Cohort, columns: Tensor, remedies: Remedies
) -> Iterator[Check]:
    """`columns` are from `draw_columns`. An event within an interval counts at its midpoint."""
    cohort = cohort.at_midpoints()
    for cause, (name, count) in enumerate(cohort.events_by_cause.items()):
        if count >= LEAST_EVENTS:
            bins = _bins(model, cohort, columns, cause)
            yield from _proportional_hazards(model, cohort, bins, cause, remedies)
            if model.head.baseline.is_smooth:  # Breslow's matches the events at every time
                yield _over_time(bins, name, remedies)
            if any(place[0] == cause for place in model.terms.places):
                yield _by_risk(bins, name, partial(_mend_curvature, cohort, bins, remedies))


@torch.no_grad()
def _bins(model: JointModel, cohort: Cohort, columns: Tensor, cause: int) -> Bins:
    spells, parameters = cohort.spells(1 + cause), model.working_parameters()
    onsets = spells.stop[spells.event]
    inner = np.unique(np.quantile(onsets, np.arange(1, N_BINS) / N_BINS, method="lower"))
    edges = np.unique([spells.start.min(), *inner[inner < onsets.max()], spells.stop.max()])
    which = np.searchsorted(edges[1:-1], onsets)
    observed, exposure = np.zeros((2, cohort.n_subjects, len(edges) - 1))
    np.add.at(observed, (spells.subject[spells.event], which), 1)

    ends = edges.clip(spells.start[:, None], spells.stop[:, None])
    ends -= spells.since[:, None] * (cause in model.events.gap_causes)
    baseline, cumulative = model.baselines[cause], np.zeros_like(ends)
    strata, time, _, total = (x.cpu().numpy() for x in baseline.table())
    for stratum in np.unique(strata):
        rows = slice(None) if cohort.stratum is None else cohort.stratum[spells.subject] == stratum
        grid = np.append(max(baseline.known_since(), -1e300), time[strata == stratum])
        values, at = np.append(0, total[strata == stratum]), ends[rows] + cohort.tolerance
        steps = values[np.searchsorted(grid[1:], at, "right")]
        cumulative[rows] = np.interp(at, grid, values) if baseline.is_smooth else steps
    np.add.at(exposure, spells.subject, np.diff(cumulative))

    middles = np.bincount(which, onsets) / np.bincount(which)
    batch = Batch.from_cohort(cohort).to(columns.device)
    rows, effects = rows_at(model, batch, columns.new_tensor(middles)), columns.movedim(0, -1)
    offset = columns.new_zeros(model.n_causes, batch.n_subjects)
    offset += 0 if batch.log_risk is None else batch.log_risk.T.to(offset)
    # Each draw is a node, after a first coordinate of 1 that picks nothing.
    nodes = pad(columns.new_ones(len(columns)).diag(), (1, 0), value=1.0)

    def under(weight: Tensor) -> np.ndarray:
        density = Density(model, parameters.replace(weight=weight.expand_as(parameters.weight)))
        found = density.log_hazards(
            rows, offset, pad(effects, (1, 0)), nodes.expand(len(effects), -1, -1), False
        )
        return found[:, :, cause].transpose(0, 1).cpu().numpy()

    # The log hazard is linear in its coefficients, whatever its terms are.
    log_risk, none = under(parameters.weight[cause]), under(0 * parameters.weight[cause])
    features = np.stack(
        [under(unit) - none for unit in columns.new_ones(model.n_features).diag()], 3
    )
    return Bins(edges, observed, exposure * np.exp(log_risk.clip(max=50)), log_risk, features)


def _proportional_hazards(
    model: JointModel, cohort: Cohort, bins: Bins, cause: int, remedies: Remedies
) -> Iterator[Check]:
    """Grambsch and Therneau's test of a trend in each coefficient, over the events' ranks."""
    terms = model.terms
    places = [place for place in terms.places if place[0] == cause]
    x = bins.features[..., [terms.positions(place)[0] % terms.n_features for place in places]]
    strata = np.zeros(cohort.n_subjects, int) if cohort.stratum is None else cohort.stratum
    weights = np.zeros_like(bins.expected)
    for own in (strata == stratum for stratum in np.unique(strata)):
        shares = bins.expected[:, own] / bins.expected[:, own].sum(1, keepdims=True).clip(1e-300)
        x[:, own] -= np.einsum("dsb,dsbf->dbf", shares, x[:, own])[:, None]
        weights[:, own] = shares * bins.observed[own].sum(0)
    counts = bins.observed.sum(0)
    rank = (counts.cumsum() - counts / 2) / counts.sum() - 0.5
    by_bin = np.moveaxis(x * np.sqrt(weights / len(x))[..., None], 2, 0).reshape(
        len(rank), len(x) * len(strata), -1
    )
    variance = by_bin.swapaxes(1, 2) @ by_bin
    score = np.einsum("sb,dsbf->bf", bins.observed, x) / len(x)
    powers = np.stack([rank**0, rank])
    information = np.einsum("ib,jb,bfg->ifjg", powers, powers, variance).reshape(
        2 * [2 * len(places)]
    )
    inverse, spread = (
        np.linalg.pinv(information, hermitian=True),
        np.sqrt(variance.sum(0).diagonal() / counts.sum()),
    )
    trends = (inverse @ (powers @ score).ravel())[len(places) :]
    errors = np.sqrt(inverse.diagonal()[len(places) :]).clip(1e-300)
    for place, trend, error, sd in zip(places, trends, errors, spread, strict=True):
        name, ratio = (
            fill([model.term_name(place)], cohort.schema)[0],
            np.exp(np.clip(trend * sd, -30, 30)),
        )
        if place not in terms.over_time and terms.names[place[1]] != "frailty":
            yield Check(
                "proportional hazards",
                name,
                ratio,
                two_sided(trend / error),
                abs(np.log(ratio)) > 0.25,
                f"The hazard ratio for one standard deviation of {name!r} is {ratio:.2g} times as "
                "large at the last event as at the first, where the model keeps it the same.",
                partial(_mend_trend, _option_name(model, cohort, place), remedies),
            )


def _mend_trend(term: str, remedies: Remedies) -> str:
    return advise(remedies.time_effect(term), otherwise="read its ratio as an average over time")


def _option_name(model: JointModel, cohort: Cohort, place: tuple[int, int]) -> str:
    """How `model.time_effects` names a term: by its covariate, or by the process of its score."""
    schema, pattern = cohort.schema, model.terms.names[place[1]]
    is_score = pattern in model.mfmm.score_names
    prefix, name = fill([model.cause_prefixes[place[0]], pattern], schema)
    owners = (covariate for covariate in schema.predictors if name in schema.terms_of(covariate))
    return prefix + next(owners, name.rpartition("_")[0] if is_score else name)


def _over_time(bins: Bins, name: str, remedies: Remedies) -> Check:
    n_bins = len(bins.edges) - 1
    period = np.arange(n_bins) * min(N_PERIODS, n_bins) // n_bins
    counts = (np.bincount(period, x.sum(0)) for x in (bins.observed, bins.expected.mean(0)))
    worst, ratio, p_value = _worst_ratio(*counts)
    start, end = bins.edges[np.searchsorted(period, [worst, worst + 1])]
    return Check(
        "events over time",
        name,
        ratio,
        p_value,
        not 1 / LEAST_RATIO < ratio < LEAST_RATIO,
        f"From {start:.3g} to {end:.3g}, the period that fits worst, there are {ratio:.2g} times "
        "as many events as the model expects.",
        lambda: advise(
            remedies.freer_baseline(), otherwise="check the events' times in that period"
        ),
    )


def _by_risk(bins: Bins, name: str, remedy: Callable[[], str]) -> Check:
    """Grønnesby and Borgan's test, in groups of the current log risk with equal expected events."""
    counts = np.zeros((2, N_GROUPS))
    for log_risk, expected in zip(bins.log_risk, bins.expected, strict=True):
        order = log_risk.argsort(None, kind="stable")
        ascending, share = (
            log_risk.ravel()[order],
            expected.ravel()[order].cumsum() / expected.sum(),
        )
        cuts = ascending[np.searchsorted(share, np.arange(1, N_GROUPS) / N_GROUPS)]
        group = np.searchsorted(cuts, log_risk.ravel())
        counts += [np.bincount(group, x.ravel(), N_GROUPS) for x in (bins.observed, expected)]
    worst, ratio, p_value = _worst_ratio(*counts / len(bins.expected))
    fifth = ("lowest", "second lowest", "middle", "second highest", "highest")[worst]
    return Check(
        "events by risk",
        name,
        ratio,
        p_value,
        not 1 / LEAST_RATIO < ratio < LEAST_RATIO,
        f"In the {fifth} fifth of risk, the one that fits worst, there are {ratio:.2g} times as "
        "many events as the model expects.",
        remedy,
    )


def _mend_curvature(cohort: Cohort, bins: Bins, remedies: Remedies) -> str:
    """A spline for the covariate whose square most improves the fit, by the score test, if any."""
    schema, expected, scores = cohort.schema, bins.expected.mean(0).ravel(), {}
    linear = np.column_stack([expected * 0 + 1, bins.features.mean(0).reshape(len(expected), -1)])
    weights = np.sqrt(expected)
    for name in (name for name in schema.covariates if remedies.spline(name)):
        if len(np.unique(cohort.covariates[:, at := schema.terms.index(name)])) >= 10:
            square = np.square(linear[:, 1 + at])
            rest = (
                square
                - linear @ np.linalg.lstsq(linear * weights[:, None], square * weights, None)[0]
            )
            scores[name] = (rest @ (bins.observed.ravel() - expected)) ** 2 / (expected @ rest**2)
    curved = max(scores, key=scores.__getitem__, default="")
    return "An effect may be curved. " + advise(
        remedies.spline(curved) if scores.get(curved, 0) > 6.6 else remedies.other_association(),
        otherwise="try a marker on another scale, or an interaction of covariates",
    )


def _worst_ratio(observed: np.ndarray, expected: np.ndarray) -> tuple[int, float, float]:
    """The group furthest from its expectation, its ratio, and Pearson's test of all the groups."""
    expected = expected * observed.sum() / expected.sum()
    terms = np.square(observed - expected) / expected.clip(min=1)
    worst, df = int(terms.argmax()), max(1, int(np.count_nonzero(expected)) - 1)
    return (
        worst,
        observed[worst] / max(expected[worst], 1e-9),
        float(chi_square_tail(df, terms.sum())),
    )
