"""What torchfjm raises and warns."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data, options or saved files cannot be used. The message gives the cause and a remedy.

    Examples:
        >>> torchfjm.fit(cohort, shared_rnak=3)
        Traceback (most recent call last):
        torchfjm.errors.InputError: Unknown option 'shared_rnak'. Did you mean 'shared_rank'?
    """


class DataWarning(UserWarning):
    """Rows or subjects were left out, or lie outside what the model has seen.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=torchfjm.DataWarning):
        ...     fit.mean_curves([20])
        Traceback (most recent call last):
        torchfjm.errors.DataWarning: Some times lie outside the curves' domain, 0 to 14.11 ...
    """


class ExclusionWarning(DataWarning):
    """Rows were left out or merged."""


class NewSubjectsWarning(DataWarning):
    """Subjects are unlike the training data, or have had the event already."""


class UnknownHazardWarning(DataWarning):
    """A forecast reaches past the last training event."""


class FitWarning(UserWarning):
    """A fit needs a second look. The message gives the cause and a remedy.

    The same messages stay in the `warnings` of the fit or the evaluation.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=torchfjm.FitWarning):
        ...     torchfjm.fit(cohort, max_iterations=1)
        Traceback (most recent call last):
        torchfjm.errors.FitWarning: ...
    """


def suggest(name: str, choices: Iterable[str], most: int = 12) -> str:
    """The sentence that follows "unknown name": the nearest choice, or else a list of them."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    if nearest := get_close_matches(name.lower(), by_lowercase, n=1):
        return f"Did you mean {by_lowercase[nearest[0]]!r}?"
    listed = list(by_lowercase.values())
    return f"Choose from {', '.join(listed[:most])}{', ...' if len(listed) > most else '.'}"
