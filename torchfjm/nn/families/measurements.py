"""The families of all the outcomes together, and the form in which each reads its visits."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfjm.data.batch import Batch
from torchfjm.nn.basis import SplineBasis
from torchfjm.nn.families.distributions import has_kink
from torchfjm.nn.families.family import Family
from torchfjm.nn.families.serial import SerialGaussian
from torchfjm.nn.families.series import Series
from torchfjm.nn.integrate.sums import VisitSums
from torchfjm.nn.loadings import MixedParameters
from torchfjm.nn.standardise import Standardise
from torchfjm.nn.user_parts import describe


class Observations(NamedTuple):
    """The measurements that the likelihood reads one by one."""

    rows: tuple[Series, ...] = ()
    """Those that are not Gaussian, or are censored. Their values are encoded."""
    serial: tuple[Series, ...] = ()
    """Those with correlated noise. Their values are standardised."""

    def take(self, subjects: slice) -> "Observations":
        return Observations(*(tuple(series.take(subjects) for series in part) for part in self))

    def numel(self) -> int:
        return sum(series.functions.numel() for part in self for series in part)


class Measurements(nn.Module):
    """A family for each outcome, and σ² for each, which stays 1 for one that has no σ."""

    def __init__(self, families: Sequence[Family]) -> None:
        super().__init__()
        self.each: Any = nn.ModuleList(families)
        self.discrete = [at for at, x in enumerate(families) if not x.is_continuous]
        self.unscaled = [at for at, x in enumerate(families) if not x._has_scale()]
        """Those with no σ."""
        self.in_rows = [at for at, x in enumerate(families) if x.in_rows]
        self.serial = [at for at, x in enumerate(families) if isinstance(x, SerialGaussian)]
        self.special = sorted(self.in_rows + self.serial)
        """The outcomes that are not as in the paper."""
        start = [-1.0 * family._has_scale() for family in families]
        self.log_noise = nn.Parameter(torch.tensor(start, dtype=torch.float64))

    def shape(self) -> Tensor:
        """Every family's own parameters, in turn."""
        return torch.cat([self.log_noise[:0], *(shape for _, shape in self._shapes())])

    def place(self, outcome: int) -> slice:
        """Where an outcome's parameters lie in `shape`."""
        start = sum(len(shape) for at, shape in self._shapes() if at < outcome)
        own = self.each[outcome].shape
        return slice(start, start + (0 if own is None else len(own)))

    def own(self, loadings: MixedParameters, outcome: int, outcomes: Standardise) -> Tensor:
        """The argument of that name for the outcome's family: (1, 1, parameter)."""
        log_scale = loadings.log_noise[outcome] / 2 + outcomes.spread[outcome].log()
        return torch.cat([log_scale[None], loadings.shape[self.place(outcome)]])[None, None]

    def independent_noise(self, loadings: MixedParameters) -> Tensor:
        """The part of each standardised σ² (outcome) that is not serial."""
        variance = loadings.log_noise.exp()
        for at in self.serial:
            variance[at] *= 1 - self.each[at].share(loadings.shape[self.place(at)])
        return variance

    def first_noise(self, log_noise: Tensor) -> Tensor:
        """Where log σ² starts, from that of a fit to the Gaussian stand-ins."""
        start = log_noise + log_noise.new_tensor([x.noise_share for x in self.each]).log()
        start[self.unscaled] = 0
        return start

    def assign(self, loadings: MixedParameters) -> None:
        self.log_noise.copy_(loadings.log_noise)
        for at, shape in self._shapes():
            shape.copy_(loadings.shape[self.place(at)])

    def adapt(self, parts: Iterable[Batch]) -> None:
        for at in self.unscaled:
            values = torch.cat([part.values[:, at] for part in parts])
            self.each[at].adapt(values[~values.isnan()])
        for at in (at for at, x in enumerate(self.each) if describe(x) and x.is_continuous):
            family, own = self.each[at], nn.functional.pad(self.shape()[self.place(at)], (1, 0))
            centre, width, y = getattr(family, "marginal", own.new_tensor([0, 3, 0]))[:3]
            family._has_kink = has_kink(partial(family.log_density, y, own=own), centre, width)

    @torch.no_grad()
    def as_gaussian(self, batch: Batch) -> Batch:
        """With each measurement that has no σ replaced by its working response."""
        values = batch.values.clone() if self.unscaled else batch.values
        for at in self.unscaled:
            family, column = self.each[at], values[:, at]
            own = nn.functional.pad(self.shape()[self.place(at)], (1, 0)).to(column)
            rough, _ = family.stand_in(family.encode(column.nan_to_num()), own)
            column.copy_(rough.masked_fill(column.isnan(), torch.nan))
        return batch._replace(values=values)

    def sort(
        self, batch: Batch, basis: SplineBasis, outcomes: Standardise
    ) -> tuple[Batch, Observations]:
        """The batch with only the measurements that go into sums, and those that are listed."""
        self._check(batch)
        if not self.special:
            return batch, Observations()
        values, rows, serial = batch.values.clone(), [], []
        for at in self.special:
            family, seen = self.each[at], ~batch.values[:, at].isnan()
            side = torch.zeros_like(seen) if batch.censored is None else batch.censored[:, at]
            exact, censored = seen & (side == 0), seen & (side != 0)
            if censored.any():
                rows.append(Series.of(batch, basis, at, censored, side))
            if at in self.serial:
                found = Series.of(batch, basis, at, exact, None)
                standard = (found.values - outcomes.center[at]) / outcomes.spread[at]
                serial.append(found._replace(values=standard * found.seen))
            elif not family.in_sums:
                found = Series.of(batch, basis, at, exact, None)
                # Padding must have a finite density too, since 0 times NaN is NaN.
                padding = outcomes.center[at] * family._has_scale()
                padding = family.marginal[2] if family._has_distribution() else padding
                padded = found.values.where(found.seen > 0, padding)
                rows.append(found._replace(values=family.encode(padded)))
            values[:, at].masked_fill_(censored if family.in_sums else seen, torch.nan)
        return batch._replace(values=values), Observations(tuple(rows), tuple(serial))

    def whiten(
        self,
        sums: VisitSums,
        serial: Sequence[Series],
        loadings: MixedParameters,
        basis: SplineBasis,
    ) -> tuple[VisitSums, Tensor]:
        """The sums once serial noise is whitened, and what that adds to the log likelihood."""
        gram, cross, square = (list(x) for x in sums[:3])
        total = torch.zeros_like(square[0])
        for series in serial:
            at, columns = series.outcome, torch.cat([series.functions, series.values[..., None]], 2)
            white, log_det = self.each[at].whiten(series, columns, loadings.shape[self.place(at)])
            products = (white.mT @ white).movedim(0, -1)
            gram[at] = products[basis.band[0], basis.band[1]]
            cross[at], square[at], total = products[:-1, -1], products[-1, -1], total - log_det / 2
        return VisitSums._make([*map(torch.stack, (gram, cross, square)), *sums[3:]]), total

    def _shapes(self) -> Iterator[tuple[int, Tensor]]:
        return ((at, x) for at in self.special if (x := self.each[at].shape) is not None)

    def _check(self, batch: Batch) -> None:
        for at in self.in_rows:
            family, values = self.each[at], batch.values[:, at]
            if not (family.allows(values.nan_to_num()) | values.isnan()).all():
                raise ValueError(f"Outcome {at} is {family.name}, so each value is {family.needs}.")
        if batch.censored is not None:
            for at in batch.censored.any(0).nonzero()[:, 0].tolist():
                if not getattr(self.each[at], "is_censored", False):
                    raise ValueError(f"Outcome {at} is censored. Give its family bounds.")
