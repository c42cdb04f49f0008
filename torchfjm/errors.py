"""What torchfjm raises and warns."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data, options or saved files cannot be used. The message gives cause and remedy.

    Examples:
        >>> torchfjm.fit(cohort, shared_rnak=3)
        Traceback (most recent call last):
        torchfjm.errors.InputError: Unknown option 'shared_rnak'. Did you mean 'shared_rank'?
    """


class DataWarning(UserWarning):
    """Rows or subjects were left out, or lie outside what the model has seen."""


class ExclusionWarning(DataWarning):
    """Rows were left out or merged."""


class UnknownHazardWarning(DataWarning):
    """A forecast reaches past the last training event."""


class FitWarning(UserWarning):
    """A fit needs a second look. The message gives cause and remedy."""


def suggest(name: str, choices: Iterable[str], most: int = 12) -> str:
    """The sentence that follows "unknown name": the nearest choice, or else a list of them."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    if nearest := get_close_matches(name.lower(), by_lowercase, n=1):
        return f"Did you mean {by_lowercase[nearest[0]]!r}?"
    listed = list(by_lowercase.values())
    return f"Choose from {', '.join(listed[:most])}{', ...' if len(listed) > most else '.'}"
