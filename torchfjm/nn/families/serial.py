"""Gaussian noise that is correlated in time: Ornstein-Uhlenbeck processes plus independent error.

With one process, two measurements have the correlation ρ exp(-|s - t| / range). A Kalman filter
whitens a subject's rows, a block at a time, and they then give the usual sums. So the work is
linear in the visits.
"""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfjm.nn.families.continuous import Gaussian
from torchfjm.nn.families.series import Series

LEAST_INDEPENDENT = 1e-6
"""Of the noise variance. Replicates at one time would otherwise have to be equal."""
LEAST_SHARE = 0.01
LOG_RANGES = (-14, 4)
"""With a smaller ρ, or a log range outside these, the correlation is reported as not shown."""
BLOCK = 14
"""The rows that one step of the filter takes."""
FIRST_SHAPE, FIRST_SHAPE_OF_TWO = (1.0, -3.0), (1.2, -4.5, 1.5)
"""ρ near 0.7 and a twentieth of the domain; or ρ near 0.9, and that range with one far shorter."""
MOST_EXPONENT = 40


class SerialGaussian(Gaussian):
    """Normal noise that is correlated in time: an Ornstein-Uhlenbeck process plus white noise.

    Two measurements at times s and t have the correlation ρ exp(-|s - t| / range). `shape` holds
    arcsin √ρ, which lets ρ reach 0 and 1, and then the log of the range. Times are measured with
    the curves' domain as [0, 1]. The methods that it inherits describe one measurement alone.

    Args:
        two_ranges: Whether two processes share ρ equally, which suits densely sampled markers.
            Their ranges are the range divided by a ratio and multiplied by it. The ratio's log is
            then the last of `shape`, and 0 gives back the one process.

    Examples:
        >>> families = [torchfjm.nn.Gaussian(), torchfjm.nn.SerialGaussian()]
        >>> lines = torchfjm.nn.RandomLines(2, (0.0, 14.0), families=families)
        >>> list(lines.estimates(lines.loadings()))[-2:]
        ['serial_share', 'serial_range']
    """

    def __init__(self, two_ranges: bool = False) -> None:
        start = FIRST_SHAPE_OF_TWO if two_ranges else FIRST_SHAPE
        super().__init__(None, *start)

    @staticmethod
    def share(shape: Tensor) -> Tensor:
        """ρ, the share of the noise variance σ² that is correlated in time."""
        return shape[0].sin().square() * (1 - LEAST_INDEPENDENT)

    def covariance(self, gaps: Tensor, shape: Tensor) -> Tensor:
        """Of the correlated part of the noise over σ², at `gaps` on the domain as [0, 1]."""
        rates = _rates(shape)
        return sum(_decay(gaps.abs(), rate) for rate in rates) * (self.share(shape) / len(rates))

    def whiten(self, series: Series, columns: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
        """L⁻¹ times `columns` (subject, row, column), and log det C (subject), by a Kalman filter.

        C = LL' is the correlation matrix of a subject's noise, and L is lower triangular.
        """
        rates, share, times = _rates(shape), self.share(shape), series.time.cummax(1).values
        # The processes at the time `last`: their mean, and the covariance that the rows explain.
        mean = columns.new_zeros(len(columns), len(rates), columns.shape[2])
        explained, last = columns.new_zeros(len(columns), len(rates), len(rates)), times[:, :1]
        whitened, log_det = [], torch.zeros_like(last[:, 0])
        blocks = (x.split(BLOCK, 1) for x in (times, series.seen[..., None], columns))
        longest = list(accumulate(series.counts, max))
        for index, block in enumerate(zip(*blocks, strict=True)):
            # A fit sorts its subjects by their visits, so those with no rows left come first.
            done = bisect_right(longest, index * BLOCK) if index else 0
            time, seen, values = (x[done:] for x in block)
            mean, explained, last = (x[-len(time) :] for x in (mean, explained, last))
            carried, end = _decay((time - last)[..., None], rates) * seen, time[:, -1:]
            kept, known = _decay((end - last)[..., None], rates), carried @ explained
            own = self.covariance(time[..., None] - time[:, None], shape) * (seen * seen.mT)
            own = own + (1 - share * seen[..., 0]).diag_embed()
            root = torch.linalg.cholesky_ex(torch.baddbmm(own, known, carried.mT, alpha=-1)).L
            with_end = _decay((end - time)[..., None], rates) * (seen * share / len(rates))
            right = torch.cat([with_end - known * kept, values * seen - carried @ mean], 2)
            solved = torch.linalg.solve_triangular(root, right, upper=False)
            gain, white = solved.tensor_split([len(rates)], 2)
            mean = kept.mT * mean + gain.mT @ white
            explained, last = kept.mT * explained * kept + gain.mT @ gain, end
            whitened.append(pad(white, (0, 0, 0, 0, done, 0)))
            log_det = log_det + pad(2 * root.diagonal(dim1=1, dim2=2).log().sum(1), (done, 0))
        return torch.cat(whitened, 1), log_det

    def _sample_noise(
        self, subject: Tensor, time: Tensor, shape: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Noise over σ (visit), for visits that are sorted by `subject` and then by `time`."""
        rates, share = _rates(shape), self.share(shape)
        white = torch.randn(len(time), 1 + len(rates), generator=generator, dtype=time.dtype)
        kept = _decay(time.diff(prepend=time[:1]).abs()[:, None], rates)
        kept *= subject.diff(prepend=subject[:1] - 1)[:, None] == 0
        processes = white[:, 1:] * (1 - kept.square()).sqrt()
        place = torch.arange(len(time)) - torch.searchsorted(subject, subject)
        for number in range(1, 1 + int(pad(place, (0, 1)).max())):
            (at,) = (place == number).nonzero().T
            processes[at] += kept[at] * processes[at - 1]
        return (share / len(rates)).sqrt() * processes.sum(1) + (1 - share).sqrt() * white[:, 0]

    def estimates(self, shape: Tensor, span: Tensor) -> dict[str, Tensor]:
        groups = {"serial_share": self.share(shape), "serial_range": shape[1].exp() * span}
        return groups | ({"serial_ratio": shape[2].abs().exp()} if len(shape) > 2 else {})

    def doubts(self, shape: Tensor) -> Iterator[str]:
        if self.share(shape) < LEAST_SHARE or not LOG_RANGES[0] < shape[1] < LOG_RANGES[1]:
            yield (
                "shows no serial correlation beyond its curves, so its serial share and range "
                "mean nothing. Take it out of model.serial"
            )


def _rates(shape: Tensor) -> Tensor:
    """One over each process's range."""
    spread = torch.cat([-shape[2:], shape[2:]]) if len(shape) > 2 else 0
    return (spread - shape[1:2]).clamp(max=MOST_EXPONENT).exp()


def _decay(gaps: Tensor, rates: Tensor) -> Tensor:
    # Below the floor, all that follows would crawl through subnormal numbers.
    return (gaps * -rates).clamp(min=-MOST_EXPONENT).exp()
