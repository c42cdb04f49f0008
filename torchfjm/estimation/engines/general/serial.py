"""The log likelihood's gradient in the share and the range of serial noise."""

import torch
from torch import Tensor

from torchfjm.estimation import derivatives
from torchfjm.nn.likelihoods.general import GeneralLikelihood, RowPosterior


def serial_gradient(likelihood: GeneralLikelihood, posterior: RowPosterior) -> Tensor:
    """By Fisher's identity, for these subjects. It is shaped like `Loadings.shape`."""
    loadings, family = likelihood.parameters.loadings, likelihood.model.mfmm.family
    if not (serial := posterior.subjects.listed.serial):
        return torch.zeros_like(loadings.shape)
    second, parts = posterior.column_moments(*posterior.moments())[1], []
    for series in serial:
        moments = second[series.outcome].movedim(-1, 0) / loadings.log_noise[series.outcome].exp()
        parts.append((series, series.residual_columns(loadings), moments))

    def expected(shape: Tensor) -> Tensor:
        total = shape.new_zeros(())
        for series, columns, moments in parts:
            own = shape[family.place(series.outcome)]
            white, log_det = family.each[series.outcome].whiten(series, columns.clone(), own)
            total = total - ((white.mT @ white * moments.clone()).sum() + log_det.sum()) / 2
        return total

    return derivatives.gradient(expected, loadings.shape)
