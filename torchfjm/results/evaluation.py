"""The scores of held-out forecasts."""

from typing import Any, NamedTuple

import pandas as pd

from torchfjm.data.formats.display import Display, to_html
from torchfjm.data.schema import Schema
from torchfjm.metrics.usefulness import MEASURES
from torchfjm.results.export.rounding import grid_of

KEYS = ["model", "cause", "landmark", "horizon"]


FURTHER_SCORES = {"log_score": "log score", "count_error": "squared error of the count"}
"""Those that only some kinds of follow-up have."""


class Scoring(NamedTuple):
    """How the risks were scored, so that they can be scored again beside another model's."""

    schema: Schema
    tolerance: float
    resamples: int
    seed: int
    level: float = 0.95
    folds: str = ""
    """A hash of which subjects each fold held out."""


class _Fields(NamedTuple):
    table: pd.DataFrame
    calibration: pd.DataFrame
    risks: pd.DataFrame
    converged: bool
    time_label: str
    warnings: list[str]


class Evaluation(_Fields):
    """The scores of held-out forecasts, which `evaluate` returns.

    The frames `table`, `calibration` and `risks` start with the columns `model`, `cause`,
    `landmark` and `horizon`. They are empty for a model with no event.

    Attributes:
        table: The scores, with a row for each model, cause and window. `n_at_risk` and `n_cases`
            count the subjects. `auc`, `brier` and `concordance` are the scores, and
            `auc_difference` and `brier_difference` are a model's less those of the first.
            `observed_expected` and `calibration_slope` are 1 for calibrated forecasts, and
            `calibration_intercept` is 0. Each has limits, such as `auc_lower` and `auc_upper`.
            Events between visits add a `log_score`, and recurrences a `count_error`.
        averages: The scores and their differences, averaged over the windows, with limits.
        calibration_curve: The `observed` risk as a smooth function of the `predicted`, with limits.
        net_benefit: The decision curves: the `net_benefit` of treating those whose risk reaches
            each `threshold`, with limits. The models `treat all` and `treat none` are among them.
        calibration: A row for each fifth of the forecasts, with its number of subjects `n`, the
            mean `predicted` risk, and the `observed` risk with its `lower` and `upper` limits.
        risks: Every held-out forecast, with the subject's `id`, `duration`, `event` (0, or the
            number of a cause) and forecast `risk`.
        markers: The forecasts of the outcomes, by `outcome`, `landmark` and `horizon`. It has the
            number `n` of later measurements, their mean squared `error`, the `last_value_error` of
            carrying the last value forward, and the `coverage` of their 95% limits.
        converged: Whether every fit behind the forecasts converged.
        time_label: The name or unit of the times.
        warnings: What needs a second look, such as a window that could not be scored.

    Examples:
        >>> result = torchfjm.evaluate(cohort, [2], [3], folds=2, resamples=0, method="two_step")
        >>> result.calibration.columns.tolist()[4:]
        ['n', 'predicted', 'observed', 'lower', 'upper']
        >>> result.risks.columns.tolist()[4:]
        ['id', 'duration', 'event', 'risk']
    """

    markers: pd.DataFrame = pd.DataFrame()
    averages: pd.DataFrame = pd.DataFrame()
    calibration_curve: pd.DataFrame = pd.DataFrame()
    net_benefit: pd.DataFrame = pd.DataFrame()
    _scoring: Scoring | None = None

    def summary(self) -> str:
        """Describe the evaluation in text.

        Returns:
            Any warnings, the scores in each window, the differences between the models, each
            model's average over the windows that could be scored, and the scores of the markers.

        Examples:
            >>> quick = dict(folds=2, resamples=0, method="two_step")
            >>> result = torchfjm.evaluate(cohort, [2], [3], **quick)
            >>> print(result.summary())
            WARNING: The noise is correlated ...
            Held-out forecasts (year)
            ...
        """
        texts = [
            f"{title}\n{_as_text(table)}" for title, table in self._tables(("auc", "brier")).items()
        ]
        return "\n\n".join([*(f"WARNING: {warning}" for warning in self.warnings), *texts])

    def _tables(self, scores: tuple[str, ...]) -> dict[str, pd.DataFrame]:
        """By title, those that have rows. The first has these `scores`, with their limits."""
        tables, table = {}, self.table
        if not table.empty:
            names = ["model", "cause"] if table.cause.nunique() > 1 else ["model"]
            further = [name for name in FURTHER_SCORES if name in self.averages]
            keys = [*names, "landmark", "horizon"]
            gaps = table[keys + _with_limits("auc_difference", "brier_difference")]
            tables = {
                f"Held-out forecasts ({self.time_label})": table[
                    [*keys, "n_at_risk", "n_cases", *_with_limits(*scores)]
                ],
                "Each model less the first, with paired intervals": gaps[
                    gaps.brier_difference.notna()
                ].rename(columns=lambda name: name.replace("_difference", "")),
                "Calibration": table[keys + _with_limits(*MEASURES[:2])],
                "Averages": self.averages[
                    [*names, *_with_limits("auc", "brier", "concordance"), *further]
                ],
                "Each model's averages less the first's": self.averages[
                    names + _with_limits("auc_difference", "brier_difference")
                ]
                .dropna(subset="brier_difference")
                .rename(columns=lambda name: name.replace("_difference", "")),
            }
        tables["Markers: mean squared errors, and coverage of the 95% limits"] = self.markers
        return {title: table for title, table in tables.items() if len(table)}

    def _display(self, digits: int = 3) -> Display:
        tables = self._tables(("auc", "brier", "concordance"))
        grids = {title: grid_of(table, digits) for title, table in tables.items()}
        title = "NOT CONVERGED: " * (not self.converged) + "Evaluation of held-out forecasts"
        return Display(title, self.warnings, [], grids)

    def _replace(self, **fields: Any) -> "Evaluation":
        found = type(self)(**self._asdict() | fields)
        vars(found).update(vars(self))
        return found

    def _repr_html_(self) -> str:
        return to_html(self._display())

    def __repr__(self) -> str:
        scored = self.markers if self.table.empty else self.table
        times = (sorted(set(scored.get(name, ()))) for name in ("landmark", "horizon"))
        landmarks, horizons = (", ".join(f"{time:g}" for time in each) for each in times)
        state = "converged" if self.converged else "NOT CONVERGED"
        return (
            f"Evaluation(landmarks=[{landmarks}], horizons=[{horizons}], {state}, "
            f"warnings={len(self.warnings)})"
        )


def _with_limits(*names: str) -> list[str]:
    return [name + end for name in names for end in ("", "_lower", "_upper")]


def _as_text(table: pd.DataFrame) -> str:
    for name in (x for x in ("auc", "brier", "concordance", *MEASURES) if f"{x}_lower" in table):
        rows = table[_with_limits(name)].to_numpy()
        cells = [f"{x:.3f} ({a:.3f} to {b:.3f})".replace(" (nan to nan)", "") for x, a, b in rows]
        table = table.assign(**{name: cells}).drop(columns=_with_limits(name)[1:])
    return table.to_string(index=False, float_format="{:.4g}".format)
