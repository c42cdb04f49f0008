"""States and recurrences beside JMbayes2, on the same simulated data; and many causes."""

from pathlib import Path

import numpy as np
import pandas as pd

import torchfjm
from experiments.benchmark.cohorts import LINES, Figures, seconds
from experiments.benchmark.peers import run_peer
from torchfjm.storage import write_text

N_SUBJECTS = 500


def measure(folder: Path, quick: bool) -> Figures:
    if not quick:
        yield from _beside_jmbayes2("illness_death", folder / "illness_death")
        yield from _beside_jmbayes2("recurrences", folder / "recurrences")
        yield from _many_causes()


def _beside_jmbayes2(feature: str, folder: Path) -> Figures:
    simulation = torchfjm.simulate.extended(feature, N_SUBJECTS)
    cohort, options = simulation.cohort(), simulation.model_options | LINES | {"baseline": "spline"}
    write_text(folder / "visits.csv", simulation.visits.to_csv(index=False))
    write_text(folder / "episodes.csv", _counting_process(cohort).to_csv(index=False))
    if peer := run_peer("jmbayes2_courses.R", folder):
        theirs = min(peer["seconds"], peer["cpu_seconds"])
        ours = seconds(lambda: torchfjm.fit(cohort, **options))
        estimates = torchfjm.fit(cohort, **options).coefficients.estimate
        apart = (estimates - pd.Series(peer["estimates"])) / pd.Series(peer["std_errors"])
        yield f"{feature}: JMbayes2's seconds", theirs
        yield f"{feature}: our seconds", ours
        yield f"{feature}: times faster", theirs / ours
        yield f"{feature}: JMbayes2's largest R-hat", peer["largest_rhat"]
        write_text(folder / "apart.csv", apart.to_csv())
        yield f"{feature}: most posterior SDs apart", np.abs(apart.to_numpy()).max()


def _counting_process(cohort: torchfjm.Cohort) -> pd.DataFrame:
    parts = []
    for cause, hazard in enumerate(cohort.schema.event_names, 1):
        subject, start, stop, event, _ = cohort.spells(cause)
        rows = pd.DataFrame(cohort.covariates[subject], columns=cohort.schema.terms)
        ids = cohort.ids[subject]
        parts.append(rows.assign(id=ids, start=start, stop=stop, status=1 * event, hazard=hazard))
    return pd.concat(parts)


def _many_causes() -> Figures:
    """The default model on 300 subjects, whose events are dealt out among the causes."""
    simulation = torchfjm.simulate.extended("causes", 300)
    visits, ended = simulation.visits, simulation.visits.event != "censored"
    for n_causes in (1, 2, 3, 5):
        dealt = visits.assign(event=ended * (1 + visits.id % n_causes))
        keys = simulation.columns | {"causes": list(range(1, 1 + n_causes))}
        cohort = torchfjm.Cohort.from_frame(dealt, **keys)
        yield f"{n_causes} causes: seconds", seconds(lambda: torchfjm.fit(cohort), 1)  # noqa: B023
