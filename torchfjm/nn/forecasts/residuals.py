"""How far measurements lie from their curves, on one scale for every family."""

import torch
from torch import Tensor

from torchfjm.data.batch import Batch
from torchfjm.nn.predictors.mixed import MixedModel
from torchfjm.nn.user_parts import checked, describe


def measurement_residuals(
    model: MixedModel, batch: Batch, predictors: Tensor, noise: Tensor
) -> Tensor:
    """The observed and the expected response, and Dunn and Smyth's randomised quantile residual.

    `predictors` and the `noise` that a formula adds to log σ are (visit, outcome), and the result
    is (3, visit, outcome). A discrete or censored value gets a uniform draw from the range of
    chances that it covers, with a fixed seed.
    """
    batch, loadings = batch.to(predictors.device, predictors.dtype), model.loadings()
    standard = (batch.values - predictors) / model.noise_variance.sqrt()
    table, generator = torch.stack([batch.values, predictors, standard]), torch.Generator()
    for at in model.family.in_rows:
        family, own = model.family.each[at], model.family.own(loadings, at, model.outcomes)[0, 0]
        seen = ~batch.values[:, at].isnan()
        y, predictor = family.encode(batch.values[seen, at]), predictors[seen, at]
        side = torch.zeros_like(y) if batch.censored is None else batch.censored[seen, at]
        upper = family.cdf(y + (y - predictor) * (-noise[seen, at]).expm1(), predictor, own)
        lower = upper if family.is_continuous else family.cdf(y - 1, predictor, own)
        lower, upper = (
            lower.masked_fill((side < 0) | (y == 0) & family._has_mass_at_zero, 0),
            upper.masked_fill(side > 0, 1),
        )
        share = torch.rand(len(seen), generator=generator.manual_seed(at), device="cpu").to(y)[seen]
        least = torch.finfo(y.dtype).eps
        quantile = torch.special.ndtri(lower.lerp(upper, share).clamp(least, 1 - least))
        if family.in_sums:  # the plain formula is exact however far out a value lies
            quantile = torch.where(side == 0, standard[seen, at], quantile)
        found = torch.stack([family.response(y), family.mean(predictor, own), quantile])
        table[:, seen, at] = checked(found, describe(family), "a mean or a cdf")
    return table
