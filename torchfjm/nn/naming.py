"""The names of a model's estimates."""

from collections.abc import Sequence

from torchfjm.nn.joint import JointModel


def score_names(outcomes: Sequence[str], shared_rank: int, specific_rank: int) -> list[str]:
    """`shared_1`, `shared_2`, then `albumin_1` and so on."""
    owners = [("shared", shared_rank), *((name, specific_rank) for name in outcomes)]
    return [f"{owner}_{index + 1}" for owner, rank in owners for index in range(rank)]


def estimates(
    model: JointModel, outcomes: Sequence[str], terms: Sequence[str]
) -> dict[str, dict[str, float]]:
    """The main parameters in the user's units, by group and then by name."""
    mfmm = model.mfmm
    features = [*terms, *score_names(outcomes, mfmm.shared.rank, mfmm.specific.rank)]
    groups = {
        "coefficients": ([features[index] for index in model.linked.tolist()], model.coefficients),
        "scale": (outcomes, mfmm.scale),
        "noise_variance": (outcomes, mfmm.noise_variance),
        "shared_eigenvalues": (_numbers(mfmm.shared.rank), mfmm.shared_eigenvalues),
        "specific_eigenvalues": (_numbers(mfmm.specific.rank), mfmm.specific_eigenvalues),
    }
    return {
        group: dict(zip(names, values.tolist(), strict=True))
        for group, (names, values) in groups.items()
    }


def _numbers(count: int) -> list[str]:
    return [str(index + 1) for index in range(count)]
