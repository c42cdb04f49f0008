"""Making a user's own part known by its name."""

import inspect
import re
from typing import TypeVar

from torchfjm.nn.families import counts, positive  # noqa: F401, which enters their names
from torchfjm.nn.families.family import Family
from torchfjm.nn.predictors.association import SCORE_SETS
from torchfjm.nn.predictors.features import CurveFeature
from torchfjm.parts import FAMILIES, FEATURES, OWN_FAMILIES, OWN_FEATURES

_WITHOUT_DISTRIBUTION = ("cdf", "log_density", "mean", "stand_in")
Part = TypeVar("Part", bound=type[Family] | type[CurveFeature])


def register(part: Part) -> Part:
    """Let `families` or `association` name a class of your own. It can be used as a decorator.

    A saved model keeps only the name, so register the class again before loading one.

    Args:
        part: A subclass of `Family` or of `CurveFeature`, with a `name` of lower-case letters and
            digits, that can be made with no arguments.

    Returns:
        The class itself.

    Raises:
        TypeError: If it is no such subclass, or lacks a method that it must define.
        ValueError: If its name is malformed, or is that of one of the first built-in parts. It
            may be `beta`, `gamma` or `binomial`, and is then used in place of the built-in family.

    Examples:
        >>> @torchfjm.nn.register
        ... class Change(torchfjm.nn.CurveFeature):
        ...     name = "change"
        ...
        ...     def __call__(self, basis, time, start):
        ...         return basis(time) - basis((time - 1).clamp(min=start))
        >>> model = torchfjm.training.build_model(cohort, association="change")
        >>> model.association
        Curves({outcomes[0]}_change, {outcomes[1]}_change)
    """
    if not (inspect.isclass(part) and issubclass(part, Family | CurveFeature)):
        raise TypeError(f"Only a subclass of Family or CurveFeature can be registered, not {part}.")
    lacking, otherwise = sorted(getattr(part, "__abstractmethods__", ())), ""
    if issubclass(part, Family) and not part._has_distribution():
        lacking += [x for x in _WITHOUT_DISTRIBUTION if getattr(part, x) is getattr(Family, x)]
        otherwise = ", or else distribution"
    if lacking:
        raise TypeError(f"{part.__name__} must also define {', '.join(lacking)}{otherwise}.")
    for key, constraint in getattr(part, "arg_constraints", {}).items():
        if constraint.is_discrete or constraint.event_dim:
            raise TypeError(f"The parameter {key!r} of {part.__name__} must be one real number.")
    name, is_family = getattr(part, "name", ""), issubclass(part, Family)
    taken = [*FAMILIES.maps[0], "serial"] if is_family else [*FEATURES.maps[0], *SCORE_SETS]
    if not re.fullmatch("[a-z][a-z0-9]*", name) or name in taken:
        raise ValueError(
            f"Give {part.__name__} a `name` of its own, in lower-case letters and digits, and not "
            f"{name!r}."
        )
    (OWN_FAMILIES if is_family else OWN_FEATURES)[name] = part
    return part
