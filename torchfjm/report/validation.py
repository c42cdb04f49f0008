"""An evaluation as a section of a page."""

from functools import partial

import pandas as pd

from torchfjm import plots
from torchfjm.report.images import Panel, figure
from torchfjm.report.markup import Html, section, table, tag
from torchfjm.results.evaluation import FURTHER_SCORES, Evaluation, averages
from torchfjm.results.summary import number

MOST_WINDOWS = 12
SCORES = {"auc": "AUC", "brier": "Brier score", "concordance": "concordance"}
GUIDE = (
    "These forecasts are for subjects the model had not seen. Each is made at a landmark time, "
    "from the visits until then, for the horizon that follows. The AUC and the concordance say how "
    "well it ranks subjects: 0.5 is a coin toss and 1 is perfect. The Brier score is its squared "
    "error: lower is better. The joint model earns its place by beating the two plain Cox models."
)
PAIRED = (
    "Both models are scored on the same resamples of the subjects. The joint model is the better "
    "one where the difference in AUC is below 0, and that in the Brier score above 0."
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
    names = ["model", "cause"] if scores.cause.nunique() > 1 else ["model"]
    return section(
        "Forecasts for other subjects",
        tag("p", GUIDE),
        tag("h3", "Averages over the windows that could be scored"),
        table(_averages(scores, names), len(names)),
        tag("h3", f"Each window, in {evaluation.time_label} (95% interval)"),
        table(_windows(scores, names), len(names)),
        tag("h3", "Each Cox model less the joint model (paired 95% interval)"),
        tag("p", PAIRED),
        table(_differences(scores, names), len(names)),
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
        [*(row[name] for name in names), *(_score(row[name]) for name in titles)]
        for row in averages(scores, names).to_dict("records")
    ]
    return [[*names, *titles.values()], *rows]


def _windows(scores: pd.DataFrame, names: list[str]) -> list[list[str]]:
    rows = [
        [
            *(row[name] for name in names),
            *(f"{row[name]:g}" for name in ("landmark", "horizon")),
            *(f"{row[name]:,}" for name in ("n_at_risk", "n_cases")),
            *(_score(row[x], row[f"{x}_lower"], row[f"{x}_upper"]) for x in SCORES),
        ]
        for row in scores.to_dict("records")
    ]
    return [[*names, "landmark", "horizon", "at risk", "cases", *SCORES.values()], *rows]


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
    panels = [
        Panel(
            f"calibration/{cause}/{landmark:g}/{horizon:g}",
            partial(plots.calibration, evaluation, landmark, horizon, cause),
        )
        for landmark, horizon, cause in windows.head(MOST_WINDOWS).itertuples(index=False)
    ]
    sentences = [
        "Subjects are sorted into fifths by their forecast. A point on the diagonal means that "
        "events came as often as forecast, and one above it that the risk was understated; bars "
        "are 95% intervals.",
        f"The first {MOST_WINDOWS} of {len(windows)} windows are drawn."
        * (len(windows) > MOST_WINDOWS),
    ]
    return figure("Calibration", sentences, panels)
