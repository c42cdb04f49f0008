"""Latent classes, as in the joint latent class model: random effects that take a few values.

A subject's class is a row of `contrasts`, which are their effects just after the 1. The mean curves
and the log hazards are linear in those. The rows sum to 0 and are equally far apart, so that no
class is a reference, and to renumber the classes is to rotate them.

The Gaussian outcomes are conditioned on as if the contrasts were standard normal scores. The
integral then runs over the classes alone, with weights that undo that prior.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfjm.nn.parameters import GaussianPrior, Parameters
from torchfjm.nn.predictors.mixed import Estimates
from torchfjm.nn.predictors.time_effects import N_FUNCTIONS, TimeBasis

PRIOR_DEVIATION = 10.0
"""Of a class's log hazard and log odds. It keeps them finite in a class with no events."""
FIRST_SHARE = 0.6
"""Of the variance along one direction of the scores, which a start gives to the classes."""


class LogTime(nn.Module):
    """The functions of a Weibull hazard: 1, and the log of the time less the events' average."""

    center: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("center", torch.zeros(1, dtype=torch.float64))

    def forward(self, time: Tensor) -> Tensor:
        return pad(time.clamp(min=1e-30).log()[..., None] - self.center, (1, 0), value=1.0)

    def adapt(self, times: Tensor, start: Tensor, end: Tensor) -> None:
        self.center += self(times.to(self.center))[:, 1].mean()


class Classes(nn.Module):
    """`terms` are the positions of the covariates that predict the class.

    Each of `n_hazards` differs between the classes by a penalised spline, or as Weibull hazards do.
    """

    contrasts: Tensor
    """Helmert's, with a variance of 1 over the classes: (class, class - 1)."""

    def __init__(self, count: int, terms: list[int], n_hazards: int, is_weibull: bool) -> None:
        super().__init__()
        self.count, self.n_contrasts, self.terms = count, count - 1, terms
        ones = torch.ones(count, count - 1, dtype=torch.float64)
        helmert = ones.triu() - pad(ones[0].cumsum(0).diag(), (0, 0, 1, 0))
        self.register_buffer("contrasts", helmert / helmert.std(0, correction=0), persistent=False)
        self.basis = (LogTime() if is_weibull else TimeBasis()) if n_hazards else None
        self.membership = nn.Parameter(ones.new_zeros(count - 1, 1 + len(terms)))
        n_functions = 2 if is_weibull else 1 + N_FUNCTIONS
        self.hazards = nn.Parameter(ones.new_zeros(n_hazards, n_functions, count - 1))

    @property
    def names(self) -> list[str]:
        return [f"class_{1 + at}" for at in range(self.count)]

    def working(self) -> dict[str, Tensor]:
        return {"membership": self.membership, "class_hazards": self.hazards}

    def design(self, covariates: Tensor) -> Tensor:
        """Of the multinomial logit, from standardised (subject, term): (subject, class, entry)."""
        known = pad(covariates[:, self.terms], (1, 0), value=1.0)
        return (self.contrasts[..., None] * known[:, None, None]).flatten(2)

    def shares(self, membership: Tensor) -> Tensor:
        """(class), at average covariates."""
        return (self.contrasts.clone() @ membership[:, 0]).softmax(0)

    def chances(self, mean: Tensor) -> Tensor:
        """Of each class (..., class), from the mean of the contrasts (..., contrast)."""
        return (1 + mean @ self.contrasts.T) / self.count

    def given_each(self, effects: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each class, the matrix that takes (1, the other axes) to a node, and its log weight.

        The first axes of the `effects` (subject, effect, 1 + axis) are those of the contrasts.
        """
        own, n_others = slice(1, self.count), effects.shape[2] - self.count
        root, apart = effects[:, own, own], self.contrasts.T - effects[:, own, :1]
        points = torch.linalg.solve_triangular(root, apart, upper=False)
        volume = root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        log_weights = (self.n_contrasts - points.square().sum(1)) / 2 - volume
        identity = effects.new_ones(effects.shape[2]).diag()
        kept = torch.cat([identity[:, :1], identity[:, self.count :]], 1)
        return [
            (kept + pad(point, (0, n_others, 1, n_others)), log_weight)
            for point, log_weight in zip(points.split(1, 2), log_weights.split(1, 1), strict=True)
        ]

    def in_order(self, parameters: Parameters, constant: Tensor) -> Parameters:
        """Renumbered, so that the first marker's average over time falls from class to class."""
        mean, contrasts = parameters["mean"], self.contrasts
        order = (contrasts @ (constant @ mean[0, :, 1:])).argsort(descending=True, stable=True)
        rotation = contrasts[order].T @ contrasts / self.count
        return parameters.replace(
            mean=torch.cat([mean[..., :1], mean[..., 1:] @ rotation], 2),
            membership=rotation.T @ parameters["membership"],
            class_hazards=parameters["class_hazards"] @ rotation,
        )

    def split(
        self, parameters: Parameters, allowed: Tensor, n_scores: int, seed: int
    ) -> Parameters:
        """A start, in which the classes lie along random directions of the first shared scores.

        `allowed` (outcome, basis, basis) projects onto the curves that a class can have.
        """
        generator, loadings = torch.Generator().manual_seed(seed), parameters.loadings

        def draw(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(
                allowed
            )

        directions = pad(
            draw(n_scores, self.n_contrasts), (0, 0, 0, loadings.shared.shape[2] - n_scores)
        )
        directions *= FIRST_SHARE**0.5 / torch.linalg.matrix_norm(directions, 2)
        left = torch.linalg.cholesky(
            torch.ones_like(directions[:, 0]).diag() - directions @ directions.T
        )
        means = allowed @ loadings.curves()[..., loadings.columns[1]] @ directions
        hazards, membership = torch.zeros_like(self.hazards), torch.zeros_like(self.membership)
        hazards[:, 0], membership[:, 0] = (
            0.3 * draw(*hazards[:, 0].shape),
            0.5 * draw(self.n_contrasts),
        )
        return parameters.replace(
            mean=torch.cat([loadings.mean[..., :1], means], 2),
            shared=loadings.shared @ left,
            membership=membership,
            class_hazards=hazards,
        )

    def priors(self) -> list[GaussianPrior]:
        found = [
            GaussianPrior(name, x.new_ones(x.numel()).diag() / PRIOR_DEVIATION)
            for name, x in self.working().items()
        ]
        if isinstance(self.basis, TimeBasis):
            own = torch.kron(
                pad(self.basis.roughness(), (1, 0)), torch.ones_like(self.contrasts[0]).diag()
            )
            roots = torch.block_diag(*[own] * len(self.hazards)).split(len(own))
            labels = (("classes", f"{{events[{at}]}}") for at in range(len(roots)))
            found += [
                GaussianPrior("class_hazards", x, True, y)
                for x, y in zip(roots, labels, strict=True)
            ]
        return found

    def add_estimates(
        self,
        groups: dict[str, Estimates],
        parameters: Parameters,
        prefixes: list[str],
        scale: nn.Module,
    ) -> None:
        """The shares, and the log odds and log hazard ratios of each class against the first."""
        against, names = (self.contrasts[1:] - self.contrasts[0]), self.names[1:]
        groups["class_share"] = Estimates(self.shares(parameters["membership"]), self.names)
        if self.terms:
            odds = (
                against @ parameters["membership"][:, 1:] / scale.get_buffer("spread")[self.terms]
            )
            groups["class_log_odds"] = Estimates(
                odds.flatten(), [f"{x}:{{terms[{at}]}}" for x in names for at in self.terms]
            )
        if self.basis is not None:
            ratios = parameters["class_hazards"][:, 0] @ against.T
            groups["class_log_hazard"] = Estimates(
                ratios.flatten(), [x + y for x in prefixes for y in names]
            )

    def weibull_shapes(self, shapes: Estimates, parameters: Parameters, cause: int) -> Estimates:
        """Each class's, from their average."""
        own = self.contrasts.clone() @ parameters["class_hazards"][cause, 1]
        names = [f"{x}:{y}".removeprefix("event:") for x in shapes.names for y in self.names]
        return Estimates((shapes.values[:, None] + own).flatten(), names)
