"""The training data's clock, and new subjects whose times do not fit it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchfjm.data.arrays import Floats
from torchfjm.data.by_subject import latest
from torchfjm.data.cells.labels import listing
from torchfjm.data.gate.codes import FAR, looks_like_code, remedy_for
from torchfjm.data.panel import Panel
from torchfjm.data.schema import Schema, Timing


def measure_timing(cohort: Panel, duration: Floats) -> Timing:
    gaps, start = _gaps(cohort), min(cohort.time.min(), duration.min())
    found = {"start": start, "end": duration.max()}
    if cohort.steps is not None:
        found["first_stop"] = np.quantile(duration, 0.01)
    usual = tuple(map(_rounded, np.quantile(gaps, [0.01, 0.99]))) if len(gaps) >= 20 else None
    return Timing.model_validate({key: _rounded(x) for key, x in found.items()} | {"gaps": usual})


def doubt_coded_times(name: str | None, times: Floats, schema: Schema) -> Iterator[str]:
    """Warn of a last time such as 999, far beyond all the others."""
    last = np.unique(times)
    gaps = (
        np.diff(last[-4:]) > FAR * (last[-4:-1] - last[0]) if len(last) > 5 else np.zeros(0, bool)
    )
    if name and gaps.any() and looks_like_code(codes := last[-3:][gaps.argmax() :]).all():
        yield (
            f"{name!r} is {listing(f'{x:g}' for x in codes)} on some rows, and at most "
            f"{last[-len(codes) - 1]:.4g} on the others. If that is a code for a missing value, "
            f"set {remedy_for(name, codes, schema)}."
        )


def doubt_new_times(panel: Panel, trained: Schema) -> Iterator[str]:
    """Give it the subjects with all their rows, since those past a landmark show the unit too."""
    if (known := trained.timing) is None or not panel.n_subjects:
        return
    remedy = f"Check that they are on the model's clock ({trained.time_label}), and in its unit."
    margin, visited = (
        (known.end - known.start) / 2,
        latest(panel.subject, panel.time, panel.n_subjects),
    )
    tables = {"visits": (panel.subject, panel.time)}
    if panel.changes is not None:
        tables["changes of covariates"] = panel.changes[:2]
    stop = getattr(panel, "last_stop", None)
    if stop is not None:
        tables[trained.episodes_key or ""] = np.arange(panel.n_subjects), stop
    for name, (subject, time) in tables.items():
        if (far := np.maximum(known.start - time, time - known.end) > margin).any():
            yield (
                f"The {name} of subject {listing(panel.ids[np.unique(subject[far])][:6], 5)} reach "
                f"{time[far][np.abs(time[far]).argmax()]:.4g}, and the training data run from "
                f"{known.start:g} to {known.end:g}. {remedy}"
            )
            return
    if known.gaps and len(gaps := _gaps(panel)):
        (least, most), usual = known.gaps, np.median(gaps)
        if not least / 3 * (len(gaps) > 1) < usual < 2 * most:
            yield (
                f"The visits are typically {usual:.3g} apart, and those of the training data "
                f"{least:g} to {most:g}. {remedy}"
            )
            return
        own = gaps.groupby(level=0).agg(["min", "size"])
        if len(sparse := own.index[(own["min"] > 2 * most) & (own["size"] > 1)]):
            yield (
                f"The visits of subject {listing(panel.ids[sparse][:6], 5)} are all over "
                f"{2 * most:g} apart, and those of the training data {least:g} to {most:g}. "
                + remedy
            )
            return
    if stop is not None and known.first_stop:
        shares = np.divide(stop, visited, out=np.full(len(stop), np.nan), where=visited > 0)
        early = (shares < 0.2) & (stop < known.first_stop)
        late = (shares > 6) & (np.bincount(panel.subject, minlength=len(stop)) > 2)
        if 2 * (odd := early | late).sum() > np.isfinite(shares).sum():
            at = odd.argmax()
            yield (
                f"The {trained.episodes_key} of subject {panel.ids[at]} stop at {stop[at]:.4g}, "
                f"and their visits at {visited[at]:.4g}. {remedy}"
            )


def _gaps(panel: Panel) -> pd.Series:
    """The times between visits, indexed by the subject's position."""
    gaps = pd.Series(np.diff(panel.time), panel.subject[1:])[np.diff(panel.subject) == 0]
    return gaps[gaps > panel.tolerance]


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
