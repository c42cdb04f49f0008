"""The changes to a model that warnings suggest.

Each gives None if this model ignores the key, or has it at that value already.
"""

from torchfjm.options import ModelOptions


def advise(*remedies: str | None, otherwise: str = "") -> str:
    """One sentence that offers the remedies which apply, or `otherwise` if none does."""
    text = ", or ".join(filter(None, remedies)) or otherwise
    return f"{text[0].upper()}{text[1:]}." if text else ""


def lower_ranks(options: ModelOptions) -> str | None:
    room = options.shared_rank > 1 or options.specific_rank > 1
    return "lower the ranks" if options.has_splines and room else None


def smaller_basis(options: ModelOptions) -> str | None:
    least = max(2, options.shared_rank, options.specific_rank)
    room = options.n_basis != "auto" and options.n_basis > least
    return "lower model.n_basis" if options.has_splines and room else None


def automatic_smoothing(options: ModelOptions, method: str = "joint") -> str | None:
    heeded = options.has_two_processes and method == "joint"
    return "use model.smoothing: auto" if heeded and options.smoothing != "auto" else None


def fewer_associations(options: ModelOptions) -> str | None:
    reducible = (
        options.has_two_processes and options.specific_rank and options.association == "full"
    )
    return "use model.association: shared" if reducible else None
