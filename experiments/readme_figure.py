"""Draw the README's figure from the PBC fit: python -m experiments.readme_figure"""

from pathlib import Path

from matplotlib.figure import Figure

import torchfjm
from torchfjm import plots
from torchfjm.config import read_config

ROOT = Path(__file__).parent.parent
TARGET = ROOT / "docs" / "figures" / "readme.png"
PATIENT, LANDMARK = 11, 5.0


def main() -> None:
    cohort = torchfjm.Cohort.from_options(read_config(ROOT / "configs" / "pbc.yaml").data)
    fit = torchfjm.fit(cohort)
    figure = Figure((14, 3.5), layout="constrained")
    mean, marker, survival, ratios = figure.subplots(1, 4)
    plots.mean_curve(fit, cohort, "bili", ax=mean)
    plots.outcome_forecast(fit, cohort, "bili", id=PATIENT, landmark=LANDMARK, ax=marker)
    plots.survival_forecast(fit, cohort, id=PATIENT, landmark=LANDMARK, ax=survival)
    plots.forest(fit, ax=ratios)
    titles = (
        "The mean, had nobody left",
        "One patient's marker",
        "Their survival",
        "Hazard ratios",
    )
    for ax, title in zip(figure.axes, titles, strict=True):
        ax.text(0, 1.12, title, transform=ax.transAxes, size="large", weight="bold")
    TARGET.parent.mkdir(exist_ok=True)
    figure.savefig(TARGET, dpi=100)


if __name__ == "__main__":
    main()
