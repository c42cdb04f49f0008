"""FastJM and gmvjoint, which are the fastest peers, each on its own model."""

from pathlib import Path

import torchfjm
from experiments.benchmark.cohorts import Figures, lines, lines_frame, pbc, pbc_frame, seconds
from experiments.benchmark.peers import beside
from torchfjm.storage import write_text

SIZES = (1000, 10_000, 100_000)


def shared_effects(cohort: torchfjm.Cohort) -> torchfjm.Fit:
    return torchfjm.fit(
        cohort, kind="linear", association="shared", mean_covariates={"drug": "shift"}
    )


def measure(folder: Path, quick: bool) -> Figures:
    five = lines(lines_frame(*(100, 1) if quick else (1000, 5)))
    yield "FastJM's model with five markers: our seconds", seconds(lambda: shared_effects(five), 1)
    if quick:
        return
    for size in SIZES:
        frame, file = lines_frame(size), folder / "lines.csv"
        write_text(file, frame.to_csv(index=False))
        yield from beside(f"FastJM, {size:,}", ("fastjm.R", file), shared_effects, lines(frame))

    def current_values(cohort: torchfjm.Cohort) -> torchfjm.Fit:
        return torchfjm.fit(cohort, kind="linear", association="value", baseline="breslow")

    write_text(file := folder / "pbc3.csv", pbc_frame().to_csv(index=False))
    yield from beside("gmvjoint", ("gmvjoint.R", file), current_values, pbc(covariates=["age"]))
