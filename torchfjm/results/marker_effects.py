"""What each marker does to the risk: one test of it, and the risk across its usual range."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.data.batch import Batch, Steps
from torchfjm.data.covariates.expansion import spline_terms
from torchfjm.data.schema import Schema
from torchfjm.data.transforms import recorded
from torchfjm.errors import InputError, suggest
from torchfjm.estimation.derivatives import jacobian
from torchfjm.estimation.inference.covariance import Covariance
from torchfjm.estimation.inference.curvature import balanced
from torchfjm.formulas.hazard import HazardFormula
from torchfjm.levels import at_level, tail
from torchfjm.metrics.survival import Z_95
from torchfjm.nn.episodes import CovariatePaths
from torchfjm.nn.joint import JointModel
from torchfjm.nn.likelihood.layout import window
from torchfjm.nn.likelihood.objective import Objective
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.parameters import Parameters
from torchfjm.results.laws import chi_square_tail
from torchfjm.results.tables import with_ratios
from torchfjm.results.totals import Totals
from torchfjm.results.uncertainty import draw_parameters
from torchfjm.specify.naming import fill

N_LEVELS = 21


class Setting(NamedTuple):
    """How a subject differs from the average one, by position, and what to call that."""

    label: str
    terms: dict[int, float]
    markers: dict[int, float]


def partner_of(model: JointModel, schema: Schema, outcome: int) -> str | None:
    """The first covariate or other marker that shares a term of a hazard with this marker."""
    for formula in (x for x in model.association.modules() if isinstance(x, HazardFormula)):
        for column in formula.columns:
            markers = [formula.features[at].outcome for at in column.reads("feature")]
            terms = {schema.terms[at] for at in column.reads("column")}
            names = [name for name in schema.covariates if terms & set(schema.terms_of(name))]
            names += [schema.outcomes[at] for at in markers if at != outcome]
            if outcome in markers and names:
                return names[0]
    return None


@torch.no_grad()
def settings_of(model: JointModel, schema: Schema, name: str, landmark: float) -> list[Setting]:
    """Each level of a covariate, or else the mean and one standard deviation to each side of it."""
    mixed, scale, steps = model.mfmm, model.covariates, np.array([-1, 0, 1])
    if name in schema.outcomes:
        at, loadings = schema.outcomes.index(name), mixed.loadings()
        curve = (
            mixed.basis(scale.center.new_tensor(landmark))
            @ loadings.curves()[at]
            * mixed.outcomes.spread[at]
        )
        mean, deviation = (
            mixed.outcomes.center[at] + curve[0],
            curve[loadings.columns[1].start :].norm(),
        )
        return [Setting(f"{x:.3g}", {}, {at: x}) for x in mean.item() + steps * deviation.item()]
    choices = [x for x in (*schema.covariates, *schema.outcomes) if x not in schema.groups]
    if name not in choices:
        raise InputError(f"by cannot be {name!r}. {suggest(name, choices)}")
    terms = [schema.terms.index(term) for term in schema.terms_of(name)]
    if levels := schema.levels.get(name):
        rows, labels = np.eye(len(levels))[:, 1:], levels
    else:
        mean, deviation = scale.center[terms[0]].item(), scale.spread[terms[0]].item()
        values, known = mean + steps * deviation, schema.ranges.get(name)
        if known:  # only two values have the largest variance that their range allows
            has_two = deviation**2 > 0.98 * (mean - known.low) * (known.high - mean)
            values = (
                np.array([known.low, known.high]) if has_two else values.clip(known.low, known.high)
            )
        rows, labels = (
            spline_terms(values, name, schema),
            [f"{x:.3g}" for x in recorded(values, name, schema)],
        )
    return [
        Setting(x, dict(zip(terms, row.tolist(), strict=True)), {})
        for x, row in zip(labels, rows, strict=True)
    ]


def _level_effects(
    totals: Totals, landmark: float
) -> tuple[list[int], Callable[[Parameters], Tensor]]:
    """The hazards whose scores leave each marker's level an effect of its own, and those log
    hazard ratios (outcome, hazard) on the working scale, as a function of the parameters.
    """
    model = totals.model
    loadings, time = model.mfmm.loadings(), model.last_time.new_tensor(landmark)
    basis, functions = model.mfmm.basis(time), model.association.functions(model.mfmm, time)
    n_fixed, n_frailties = loadings.mean.shape[-1], model.association.n_frailties

    def at_landmark(loadings: MixedParameters) -> Tensor:
        return (basis.clone() @ loadings.curves_of_all_columns(n_frailties))[:, n_fixed:]

    def tells_apart(cause: int) -> bool:
        own = [at for at, term in enumerate(totals.scores) if (cause, term) in model.terms.places]
        return bool(own) and _move_alone(at_landmark(loadings)[:, own])

    def effects(there: Parameters) -> Tensor:
        if not causes:
            return there.weight.new_zeros(model.mfmm.n_outcomes, 0)
        forms = model.association.coefficients(there.loadings, model.split(there.weight)[1][causes])
        on_scores, curves = (functions.clone() @ forms)[:, n_fixed:], at_landmark(there.loadings)
        return torch.linalg.solve(curves @ curves.T, curves @ on_scores.T)

    causes = list(filter(tells_apart, range(model.n_causes)))
    return causes, effects


@torch.no_grad()
def marker_ratios(
    totals: Totals, covariance: Covariance, landmark: float, level: float = 0.95
) -> pd.DataFrame:
    """See `Fit.marker_ratios`."""
    model, parameters, schema = totals.model, balanced(totals.model), totals.schema
    (causes, of_levels), theta = _level_effects(totals, landmark), parameters.to_theta()

    def effects(theta: Tensor) -> Tensor:
        return (of_levels(parameters.from_theta(theta)).T / model.mfmm.outcomes.spread).flatten()

    errors = (jacobian(effects, theta) @ covariance.root[: len(theta)].to(theta)).norm(dim=1)
    prefixes = fill(model.cause_prefixes, schema)
    names = pd.Index(
        [prefixes[at] + name for at in causes for name in schema.outcomes], name="term"
    )
    errors = errors if totals.has_errors else math.nan * errors
    columns = {"estimate": effects(theta).cpu().numpy(), "std_error": errors.cpu().numpy()}
    return at_level(with_ratios(pd.DataFrame(columns, names), level), level)


@torch.no_grad()
def marker_tests(totals: Totals, covariance: Covariance, landmark: float) -> pd.DataFrame:
    """See `Fit.marker_tests`."""
    model, parameters, rows = totals.model, balanced(totals.model), []
    terms, theta = model.terms, parameters.to_theta()
    level_causes, of_levels = _level_effects(totals, landmark)

    def effects(theta: Tensor) -> Tensor:
        """γ flattened, with the totals' coefficients in place of the scores'. Then the levels'."""
        there = parameters.from_theta(theta)
        flat = there.weight.flatten().clone()
        for cause in totals.causes:
            at = [terms.positions((cause, term))[0] for term in totals.scores]
            flat[at] = totals.of(there.loadings, there.weight.flatten()[at])
        return torch.cat([flat, of_levels(there).flatten()])

    values = effects(theta)
    root = jacobian(effects, theta) @ covariance.root[: len(theta)].to(theta)
    # A tie repeats a coefficient, and a stiff penalty leaves a direction with no freedom.
    least = 0.02 if terms.over_time else 1e-7
    for outcome, pattern in enumerate(model.mfmm.outcome_names):
        own = [place for place in terms.places if pattern in terms.names[place[1]]]
        features = [at for x in own if x[1] not in totals.scores for at in terms.positions(x)]
        first = parameters.weight.numel() + outcome * len(level_causes)
        whole = [*features, *range(first, first + len(level_causes))]
        tested = whole, [at for place in own for at in terms.positions(place)]
        rows.append([x for at in tested for x in _wald_test(values[at], root[at], least)])
    names = [prefix + x for prefix in ("", "own_") for x in ("statistic", "df", "p_value")]
    return pd.DataFrame(rows, pd.Index(totals.schema.outcomes, name="outcome"), names)


def _wald_test(values: Tensor, root: Tensor, least: float) -> tuple[float, int, float]:
    """That `values` are 0, but for directions whose error is under this share of the largest."""
    if not root.any():
        return math.nan, 0, math.nan
    axes, sizes, _ = torch.linalg.svd(root, full_matrices=False)
    kept = sizes > least * sizes[0]
    statistic, df = (values @ axes[:, kept] / sizes[kept]).square().sum().item(), int(kept.sum())
    return statistic, df, chi_square_tail(df, statistic)


def marker_effect(
    model: JointModel,
    schema: Schema,
    covariance: Covariance,
    outcome: str,
    landmark: float,
    horizon: float,
    cause: str | None,
    by: str | None,
    level: float,
) -> pd.DataFrame:
    """See `Fit.marker_effect`."""
    if by == outcome:
        raise InputError(f"by cannot be {by!r}, which is the marker that moves. Leave it out.")
    at, targets = schema.outcomes.index(outcome), schema.state_names or schema.event_names
    by, tables = by or partner_of(model, schema, at), []
    draws = [balanced(model), *draw_parameters(model, covariance)]
    for setting in settings_of(model, schema, by, landmark) if by else [Setting("", {}, {})]:
        values, found = risk_by_level(model, draws, at, landmark, landmark + horizon, setting)
        if cause is None and model.events.can_end:
            ended = model.events.ended(torch.from_numpy(found).flatten(0, 1))
            risks = ended.view(len(draws), -1).numpy()
        else:
            risks = found[..., targets.index(cause or targets[-1])]
        lower, upper = np.quantile(risks[1:], [tail(level), 1 - tail(level)], axis=0)
        group = {"by": by, "level": setting.label} if by else {}
        curve = {"value": values, "risk": risks[0], "lower": lower, "upper": upper}
        tables.append(pd.DataFrame({"landmark": landmark, "horizon": horizon} | group | curve))
    return at_level(pd.concat(tables, ignore_index=True), level)


@torch.no_grad()
def risk_by_level(
    model: JointModel,
    draws: Sequence[Parameters],
    outcome: int,
    landmark: float,
    end: float,
    setting: Setting = Setting("", {}, {}),  # noqa: B008 (it is never changed)
) -> tuple[np.ndarray, np.ndarray]:
    """The marker's levels (level), and the forecasts at them (draw, level, kind).

    The scores are at their prior mean given that level at the landmark, and given that the other
    markers are at their means then. The levels span 95% of subjects under the first of the `draws`.
    """
    mixed, like = model.mfmm, model.covariates.center
    subject, offset = _typical(model, landmark, setting), like.new_zeros(model.n_causes, 1)
    ahead, paths = window(model, subject, like.new_tensor([end])), CovariatePaths.of(subject, like)
    basis, n_fixed = (
        mixed._given(paths).basis(like.new_tensor([[landmark]]))[0, 0],
        draws[0].loadings.mean.shape[-1],
    )
    at_landmark = [basis @ x.loadings.curves_of_all_columns(model.n_frailties) for x in draws]
    steps = torch.linspace(-Z_95, Z_95, N_LEVELS, dtype=like.dtype, device=like.device)
    usual = mixed.basis(like.new_tensor(landmark)) @ draws[0].loadings.curves()[outcome]
    fixed = (
        like.new_ones(1)
        if not mixed.classes
        else pad(mixed.classes.contrasts[0], (1, 0), value=1.0)
    )
    levels = usual[: len(fixed)] @ fixed + steps * usual[n_fixed:].norm()
    forecasts, alone = [], _move_alone(at_landmark[0][:, n_fixed:])
    for parameters, curves in zip(draws, at_landmark, strict=True):
        direction = _direction(curves[:, n_fixed:], outcome, alone)
        columns = like.new_zeros(1, curves.shape[1], 2)
        columns[0, : len(fixed), 0], columns[0, n_fixed:, 1] = fixed, direction
        for other, value in setting.markers.items():
            level = (value - mixed.outcomes.center[other]) / mixed.outcomes.spread[other]
            columns[0, n_fixed:, 0] += (level - curves[other, : len(fixed)] @ fixed) * _direction(
                curves[:, n_fixed:], other, alone
            )
        nodes = torch.stack(
            [torch.ones_like(levels), levels - curves[outcome] @ columns[0, :, 0]], 1
        )[None]
        forecasts.append(Objective(model, parameters).chances(ahead, offset, columns, nodes)[0])
    levels = mixed.outcomes.center[outcome] + mixed.outcomes.spread[outcome] * levels
    return levels.cpu().numpy(), torch.stack(forecasts).cpu().numpy()


def _move_alone(loadings: Tensor) -> bool:
    """Whether the scores can move each marker without the others, from (outcome, score)."""
    return bool(torch.linalg.matrix_rank(loadings, rtol=1e-4) == len(loadings))


def _direction(loadings: Tensor, outcome: int, alone: bool) -> Tensor:
    """The least change of the scores that raises one marker by 1, and no other if it is `alone`."""
    if not alone:
        return loadings[outcome] / loadings[outcome].square().sum()
    unit = torch.ones_like(loadings[:, 0]).diag()[outcome]
    return torch.linalg.solve_ex(loadings @ loadings.T, unit).result @ loadings


def _typical(model: JointModel, landmark: float, setting: Setting) -> Batch:
    """A subject with average covariates, in the first stratum, who has just become at risk."""
    time = model.covariates.center.new_tensor([landmark])
    zero, events = torch.zeros_like(time).long(), model.events
    state = zero + int(events.at_risk.any(1).long().argmax())
    steps = Steps(zero, time - math.inf, zero, state, time) if events.has_steps else None
    covariates = model.covariates.center[None].clone()
    covariates[0, list(setting.terms)] = time.new_tensor(list(setting.terms.values()))
    return Batch(zero[:0], time[:0], time[:0], covariates, time, zero, stratum=zero, steps=steps)
