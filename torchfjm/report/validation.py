"""An evaluation as a section of a page."""

from functools import partial

import pandas as pd

from torchfjm import plots
from torchfjm.report.images import Panel, figure
from torchfjm.report.markup import Html, join, section, table, tag
from torchfjm.results.evaluation import FURTHER_SCORES, Evaluation
from torchfjm.results.summary.text import number

MOST_WINDOWS = 12
SCORES = {"auc": "AUC", "brier": "Brier score", "concordance": "concordance"}
GUIDE = (
    "These forecasts are for subjects the model had not seen. Each is made at a landmark time, "
    "from the visits until then, for the horizon that follows. The AUC and the concordance say how "
    "well it ranks subjects: 0.5 is a coin toss and 1 is perfect. The Brier score is its squared "
    "error: lower is better. The joint model earns its place by beating the two plain Cox models."
)
PAIRED = (
    "Both models are scored on the same resamples of the subjects. The first model is the better "
    "one where the difference in AUC is below 0, and that in the Brier score above 0."
)
CALIBRATION = {"observed_expected": "observed / expected", "calibration_slope": "slope"}
CALIBRATION |= {"calibration_intercept": "intercept"}
CALIBRATED = (
    "A ratio above 1, or an intercept above 0, means that the risks are too low overall. A slope "
    "below 1 means that they are too extreme."
)
DECISIONS = (
    "The net benefit of treating those whose forecast reaches a threshold is the share of subjects "
    "rightly treated, less a penalty for those treated needlessly. A model is of use at the "
    "thresholds where it lies above both treating all and treating none."
)
MARKERS = (
    "Later measurements of held-out subjects are forecast from their visits until the landmark. "
    "The mean squared error should be below that of carrying the last value forward, and about 95% "
    "of the measurements should lie within their limits."
)


def validation(evaluation: Evaluation) -> Html:
    scores = evaluation.table
    if scores.empty:
        return section("Forecasts for other subjects", *_markers(evaluation))
    interval = f"{100 * scores.attrs.get('level', 0.95):g}% interval"
    names = ["model", "cause"] if scores.cause.nunique() > 1 else ["model"]
    return section(
        "Forecasts for other subjects",
        tag("p", GUIDE),
        tag("h3", "Averages over the windows that could be scored"),
        table(_averages(evaluation.averages, names), len(names)),
        tag("h3", f"Each window, in {evaluation.time_label} ({interval})"),
        table(_windows(scores, names, SCORES), len(names)),
        tag("h3", f"Each model less the first (paired {interval})"),
        tag("p", PAIRED),
        table(_differences(scores, names), len(names)),
        tag("h3", f"Calibration ({interval})"),
        tag("p", CALIBRATED),
        table(_windows(scores, names, CALIBRATION), len(names)),
        _calibration(evaluation),
        *_markers(evaluation),
    )


def _markers(evaluation: Evaluation) -> list[Html]:
    rows = [
        [outcome, f"{landmark:g}", f"{horizon:g}", f"{n:,}", number(ours), number(last), f"{x:.1%}"]
        for outcome, landmark, horizon, n, ours, last, x in evaluation.markers.to_numpy()
    ]
    header = ["outcome", "landmark", "horizon", "measurements", "error", "last value", "coverage"]
    return [tag("h3", "The markers"), tag("p", MARKERS), table([header, *rows])] * bool(rows)


def _averages(scores: pd.DataFrame, names: list[str]) -> list[list[str]]:
    titles = SCORES | {name: title for name, title in FURTHER_SCORES.items() if name in scores}
    rows = [
        [
            *(row[name] for name in names),
            *(_score(row[x], row.get(f"{x}_lower"), row.get(f"{x}_upper")) for x in titles),
        ]
        for row in scores.to_dict("records")
    ]
    return [[*names, *titles.values()], *rows]


def _windows(scores: pd.DataFrame, names: list[str], titles: dict[str, str]) -> list[list[str]]:
    rows = [
        [
            *(row[name] for name in names),
            *(f"{row[name]:g}" for name in ("landmark", "horizon")),
            *(f"{row[name]:,}" for name in ("n_at_risk", "n_cases")),
            *(_score(row[x], row[f"{x}_lower"], row[f"{x}_upper"]) for x in titles),
        ]
        for row in scores.to_dict("records")
    ]
    return [[*names, "landmark", "horizon", "at risk", "cases", *titles.values()], *rows]


def _differences(scores: pd.DataFrame, names: list[str]) -> list[list[str]]:
    rows = [
        [
            *(row[name] for name in names),
            *(f"{row[name]:g}" for name in ("landmark", "horizon")),
            *(
                _score(*(row[f"{name}_difference{end}"] for end in ("", "_lower", "_upper")))
                for name in ("auc", "brier")
            ),
        ]
        for row in scores[scores.model != scores.model.iloc[0]].to_dict("records")
    ]
    return [[*names, "landmark", "horizon", "AUC", "Brier score"], *rows]


def _score(value: float, lower: float | None = None, upper: float | None = None) -> str:
    if pd.isna(value):
        return "-"
    return f"{value:.3f}" + ("" if pd.isna(lower) else f"\n({lower:.3f} to {upper:.3f})")


def _calibration(evaluation: Evaluation) -> Html:
    windows = evaluation.table[["landmark", "horizon", "cause"]].drop_duplicates()
    panels, decisions = (
        [
            Panel(
                f"{name}/{cause}/{start:g}/{horizon:g}",
                partial(plot, evaluation, start, horizon, cause),
            )
            for start, horizon, cause in windows.head(MOST_WINDOWS).itertuples(index=False)
        ]
        for name, plot in (("calibration", plots.calibration), ("decisions", plots.decision_curve))
    )
    sentences = [
        "Subjects are sorted into fifths by their forecast. A point on the diagonal means that "
        "events came as often as forecast, and one above it that the risk was understated; bars "
        "are intervals. The line is a smooth estimate for the first model.",
        f"The first {MOST_WINDOWS} of {len(windows)} windows are drawn."
        * (len(windows) > MOST_WINDOWS),
    ]
    return join(
        [
            figure("Calibration", sentences, panels),
            figure("Decision curves", [DECISIONS], decisions),
        ]
    )
