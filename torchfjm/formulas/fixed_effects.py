"""The markers' fixed effects in the user's units and at the reference levels, as lme4 has them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfjm.formulas.factors import INTERCEPT
from torchfjm.formulas.markers import WithFormulas, escape
from torchfjm.nn.predictors.lines import RandomLines
from torchfjm.nn.predictors.mixed import MixedModel


class FixedEffects(NamedTuple):
    """They are `forms` times the flattened parameter `mean`, plus `constant`."""

    forms: Tensor
    constant: Tensor
    outcomes: list[int]
    terms: list[str]
    """A pattern for each."""


@torch.no_grad()
def fixed_effects(mixed: MixedModel) -> FixedEffects:
    """A smooth mean, or a smooth effect on it, is a curve and not among them."""
    blocks, constants, outcomes, terms = [], [], list[int](), list[str]()
    for at, spread in enumerate(mixed.outcomes.spread):
        forms, names = (
            _of_formula(mixed, at) if isinstance(mixed, WithFormulas) else _of_keys(mixed)
        )
        base = -mixed.outcomes.center[at] * mixed.basis.legendre[:, 0]
        base = spread * mixed.base[at] if isinstance(mixed, WithFormulas) else base
        blocks.append(spread * forms.flatten(1))
        constants.append(-forms[..., 0] @ base)
        outcomes, terms = outcomes + [at] * len(names), terms + names
    return FixedEffects(torch.block_diag(*blocks), torch.cat(constants), outcomes, terms)


def structure(mixed: MixedModel) -> list[tuple[frozenset[str], ...]]:
    """For each marker, patterns for its offsets, and its correlated and independent effects."""
    if not isinstance(mixed, WithFormulas):
        lines = frozenset([INTERCEPT, "{time[0]}"] * isinstance(mixed, RandomLines))
        return [(frozenset(), lines, frozenset())] * mixed.n_outcomes
    return [
        tuple(frozenset(map(escape, mixed.labels(x))) for x in marker[2:])
        for marker in mixed.markers
    ]


def _of_formula(mixed: WithFormulas, outcome: int) -> tuple[Tensor, list[str]]:
    """(term, basis, fixed column), and the terms."""
    axes, fixed = mixed.mean_axes(outcome), mixed.markers[outcome].fixed
    sizes = axes.norm(dim=0)
    forms = (torch.linalg.pinv(axes / sizes) / sizes[:, None])[len(sizes) - len(fixed) :]
    forms = torch.nn.functional.pad(forms[..., None], (0, mixed._n_latent_means))
    if not mixed.classes:
        return forms, mixed.patterns(fixed)
    found: dict[str, Tensor] = {}
    own = mixed.by_class(outcome)
    for at, form, name in zip(fixed, forms, mixed.patterns(fixed), strict=True):
        rows = zip(mixed.classes.names, mixed.classes.contrasts, strict=True)
        each = {
            f"{x}:{name}": form[:, :1] * torch.nn.functional.pad(y, (1, 0), value=1.0)
            for x, y in rows
        }
        found |= each if at in own else {name: form}
    return torch.stack(list(found.values())) if found else forms, list(found)


def _of_keys(mixed: MixedModel) -> tuple[Tensor, list[str]]:
    basis, scale, is_line = mixed.basis, mixed.mean_covariates, isinstance(mixed, RandomLines)
    level, length = basis.legendre[:, 0], basis.domain.diff()
    if is_line:
        level, later = basis(torch.cat([0 * length, length]))
        slope = (later - level) / length
    at_zero = torch.cat([torch.ones_like(length), -scale.center / scale.spread])
    per_unit = torch.nn.functional.pad((1 / scale.spread).diag(), (1, 0))
    found = {INTERCEPT: level.outer(at_zero), "{time[0]}": slope.outer(at_zero)} if is_line else {}
    for kind in ("shift", "smooth") if is_line else ("shift",):
        for (term, effect), column in zip(mixed.mean_terms.items(), per_unit, strict=True):
            if kind == "shift" and (is_line or effect == kind):
                found[f"{{terms[{term}]}}"] = level.outer(column)
            elif effect == kind:
                found[f"{{time[0]}}:{{terms[{term}]}}"] = slope.outer(column)
    forms = (
        torch.stack(list(found.values())) if found else level.new_zeros(0, len(level), len(at_zero))
    )
    return forms, list(found)
