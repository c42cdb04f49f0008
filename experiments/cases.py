"""The paper's cases 1 and 2: joint against two-step estimates, and the choice of ranks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torchfjm
from experiments import recovery
from experiments.study import Study
from torchfjm.simulate import Truth

METHODS = {"joint": "#0072B2", "two_step": "#D55E00"}
PROCESSES = ("shared_rank", "specific_rank")
TRUE_RANK = 2


def replicate(setting: dict[str, Any], seed: int) -> dict[str, Any]:
    simulation, results = recovery.draw(setting, seed), {}
    for method in METHODS:
        options = {"method": method, "domain": (0, simulation.truth.end), **setting["options"]}
        ranks = setting["ranks"]
        table, fit = torchfjm.select(simulation.cohort(), ranks, ranks, **options)
        if (fit.record.model.shared_rank, fit.record.model.specific_rank) != (TRUE_RANK, TRUE_RANK):
            fit = torchfjm.fit(simulation.cohort(), **options)
        table, prefix = table[table.converged], "cox_" * (method == "two_step")
        chosen = {
            criterion: table.sort_values(prefix + criterion)[list(PROCESSES)].iloc[0].tolist()
            for criterion in ("aic", "bic")
        }
        results[method] = recovery.measure(fit, simulation.truth) | {"chosen": chosen}
    return results


def selection_rates(results: list[dict[str, Any]]) -> pd.DataFrame:
    rows = {}
    for method in METHODS:
        for criterion in ("aic", "bic"):
            chosen = np.array([result[method]["chosen"][criterion] for result in results])
            for process, error in zip(PROCESSES, chosen.T - TRUE_RANK, strict=True):
                rates = {"too low": error < 0, "right": error == 0, "too high": error > 0}
                rows[method, criterion, process] = {name: x.mean() for name, x in rates.items()}
    return pd.DataFrame(rows).T.rename_axis(["method", "criterion", "rank"])


def curve_figure(results: list[dict[str, Any]], truth: Truth, title: str) -> Figure:
    figure, times = Figure((11, 5.5), layout="constrained"), recovery.GRID[recovery.KEPT]
    axes = figure.subplots(2, 3)
    for column, (kind, true) in enumerate(recovery.true_curves(truth).items()):
        for index, ax in enumerate(axes[:, column]):
            for method, colour in METHODS.items():
                curves = np.array([result[method]["curves"][kind] for result in results])
                lower, median, upper = np.quantile(curves[..., index], [0.025, 0.5, 0.975], axis=0)
                ax.fill_between(times, lower, upper, color=colour, alpha=0.2, linewidth=0)
                ax.plot(times, median, color=colour, label=method.replace("_", "-"))
            ax.plot(recovery.GRID, true[:, index], "k--", label="truth")
            name = (
                f"mean of {truth.outcomes[index]}"
                if kind == "mean"
                else f"{kind} eigenfunction {index + 1}"
            )
            ax.set(title=name, xlabel="time")
    axes[0, 0].legend(frameon=False)
    figure.suptitle(f"{title}: medians and central 95% of {len(results)} simulated cohorts")
    return figure


def box_figure(results: list[dict[str, Any]], title: str) -> Figure:
    figure, names = Figure((11, 6), layout="constrained"), list(results[0]["joint"]["parameters"])
    for number, name in enumerate(names, 1):
        ax = figure.add_subplot(3, 5, number)
        for position, (method, colour) in enumerate(METHODS.items()):
            values = [result[method]["parameters"][name][1] for result in results]
            parts: dict[str, Any] = {
                "boxprops": {"color": colour},
                "medianprops": {"color": colour},
            }
            ax.boxplot(
                values,
                positions=[position],
                widths=0.6,
                showfliers=False,
                tick_labels=[method.replace("_", "-")],
                **parts,
            )
        ax.axhline(results[0]["joint"]["parameters"][name][0], color="k", linestyle="--")
        ax.set_title(name, fontsize=9)
    figure.suptitle(
        f"{title}: {len(results)} simulated cohorts, outliers aside; the truth is dashed"
    )
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    study = Study.from_command_line(__doc__, argv)
    rates, parameters = {}, {}
    for name, setting in study.settings["cohorts"].items():
        results = study.replicates(replicate, setting | study.settings["grid"])
        rates[name] = selection_rates(results)
        whole = [
            x
            for x in results
            if x["joint"]["parameters"].keys() == x["two_step"]["parameters"].keys()
        ]
        for method in METHODS:
            table = recovery.summarise([result[method] for result in whole])
            parameters[name, method] = table.drop(columns="coverage").assign(replicates=len(whole))
        figures = {
            "curves": curve_figure(whole, recovery.draw(setting, 0).truth, name),
            "estimates": box_figure(whole, name),
        }
        for kind, figure in figures.items():
            figure.savefig(study.output / f"{setting['scenario']}_{kind}.png", dpi=80)
    study.report("ranks", pd.concat(rates, names=["cohort"]))
    study.report("parameters", pd.concat(parameters, names=["cohort", "method"]))


if __name__ == "__main__":
    main()
