"""Random combinations of features on awkward simulated cohorts, and what must hold for them all.

No call raises anything but an InputError. Forecasts are monotone. The mean forecast matches the
observed share, unless the user chose the baseline's form or was warned. No fit ends below the same
model with no association.
"""

import tempfile
import traceback
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

import torchfjm
from experiments.awkward import END, Case, draw_case
from experiments.study import Study

QUIET: dict[str, Any] = {"trainer": {"enable_progress_bar": False}}
HORIZONS = np.array([0.05, 1.99, 2, 3, 5.99, 6.05, 8, END])
MOST_SAMPLED = 60
"""The subjects to forecast for, where the scores are sampled."""
ROUNDING = 1e-9
LEAST_GAP = 0.03
"""Between a mean forecast and the observed share, beyond that share's own 95% interval."""


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    case = draw_case(seed + setting["first_seed"], **setting["fixed"])
    found = {"seed": seed + setting["first_seed"], **case.design, "outcome": "refused"}
    try:
        cohort = torchfjm.Cohort.from_frame(case.visits, **case.columns)
        fit = torchfjm.fit(cohort, **case.options, **QUIET)
        found["outcome"] = "converged" if fit.converged else "not converged"
        found["note"] = "" if fit.converged else fit.warnings[0]
        faults = [*_calls(fit, cohort, setting["report"])]
        if fit.converged:
            faults += [*_forecasts(fit, cohort, case), *_nested(fit, cohort, case)]
    except torchfjm.InputError as error:
        found["note"] = str(error)
        faults = [] if found["outcome"] == "refused" else [f"refused after the fit: {error}"]
    except Exception:  # which is what the study looks for
        faults = [traceback.format_exc(limit=-3)]
    return found | {"faults": "; ".join(faults)}


def _calls(fit: torchfjm.Fit, cohort: torchfjm.Cohort, report: bool) -> Iterator[str]:
    """What follows a fit."""
    with tempfile.TemporaryDirectory() as folder:
        fit.save(folder)
        if torchfjm.load(folder).summary() != fit.summary():
            yield "it is not loaded as it was saved"
    fit.marker_tests()
    if report:
        fit.marginal_contrasts(cohort, [cohort.common_start() + 3], "arm")
        fit.log_likelihoods(fit.simulate(cohort))
        torchfjm.report.render_report(fit, cohort)


def _forecasts(fit: torchfjm.Fit, cohort: torchfjm.Cohort, case: Case) -> Iterator[str]:
    start = float(case.subjects.entry.min())
    at_risk, times = np.flatnonzero(cohort.at_risk(start)), start + HORIZONS
    first = cohort.subset(at_risk[: MOST_SAMPLED if fit.record.sampling_error else None])
    survival = _survival(fit, first, start)
    if not (np.diff(survival) <= ROUNDING).all():
        yield f"survival rises by {np.diff(survival).max():.2g}"
    few = first.subset(np.arange(2))
    limits = fit.predict_survival(few, start + 1, times[[2, 4, 6]])[["lower", "upper"]]
    if not (np.diff(limits.to_numpy().reshape(2, -1, 2), axis=1) <= ROUNDING).all():
        yield "a limit of survival rises"
    if fit.schema.causes:
        risks = fit.predict_incidence(few, start, times, intervals=False).incidence.to_numpy()
        if not (np.diff(risks.reshape(-1, len(times))) >= -ROUNDING).all():
            yield "an incidence falls"

    baseline = fit.record.model.baseline
    excused = {"breslow": "are tied", "spline": "in a burst"}.get(baseline, "no warning")
    if baseline == "weibull" or any(excused in warning for warning in fit.warnings):
        return
    if case.design["extra"] == "time_varying":  # a forecast holds the covariate still
        return
    gap, time = _largest_gap(fit, case, first, survival, start)
    if gap > LEAST_GAP and first.n_subjects < len(at_risk):  # those few may have been unlucky
        everyone = cohort.subset(at_risk)
        gap, time = _largest_gap(fit, case, everyone, _survival(fit, everyone, start), start)
    if gap > LEAST_GAP:
        yield f"the mean forecast for {time:.3g} is {gap:.3f} outside the observed share's interval"


def _survival(fit: torchfjm.Fit, subjects: torchfjm.Cohort, start: float) -> np.ndarray:
    """(subject, horizon)"""
    table = fit.predict_survival(subjects, start, start + HORIZONS, intervals=False)
    return table.survival.to_numpy().reshape(subjects.n_subjects, -1)


def _largest_gap(
    fit: torchfjm.Fit, case: Case, subjects: torchfjm.Cohort, survival: np.ndarray, start: float
) -> tuple[float, float]:
    """Of the mean forecast beyond the 95% interval of the observed risk, and the time of it."""
    known = case.subjects[case.subjects.id.isin(subjects.ids)]
    # Within an interval, the data do not say when the events came.
    seen = slice(-2, None) if fit.schema.has_intervals else slice(None)
    times = start + HORIZONS[seen]
    _, lower, upper = torchfjm.metrics.incidence(known.exit, known.cause, times, None)
    risk = 1 - survival.mean(0)[seen]
    gaps = np.nan_to_num(np.fmax(lower - risk, risk - upper), nan=0)
    return float(gaps.max()), float(times[gaps.argmax()])


def _nested(fit: torchfjm.Fit, cohort: torchfjm.Cohort, case: Case) -> Iterator[str]:
    """Each fit chooses its own smoothing, so a gap counts only if it stays under a fixed one."""
    options = case.options | {"baseline": fit.record.model.baseline} | QUIET

    def gap(full: torchfjm.Fit, **fixed: Any) -> float:
        nested = torchfjm.fit(cohort, **options | fixed | {"association": "none"})
        slack = 0.1 + 5 * (full.record.sampling_error or 0)
        return (nested.log_likelihood - full.log_likelihood - slack) * nested.converged

    if (
        gap(fit) > 0
        and (left := gap(torchfjm.fit(cohort, **options, smoothing=1), smoothing=1)) > 0
    ):
        yield f"it ends {left:.2f} below the nested model"


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_command_line(__doc__, argv)
    setting = {key: study.settings[key] for key in ("first_seed", "fixed", "report")}
    table = pd.DataFrame(study.replicates(replicate, setting)).set_index("seed")
    faulty = table.faults != ""
    for seed, row in table[faulty].iterrows():
        print(f"Seed {seed}: {row.faults}")
    summary = table.assign(faulty=faulty).groupby("outcome").faulty.agg(["size", "sum"])
    study.report("outcomes", summary.set_axis(["cases", "with_faults"], axis=1))


if __name__ == "__main__":
    main()
