"""What each command does: read, call, print. Each returns its exit status.

Torch is imported only once the config and the data have been read, so mistakes are reported fast.
"""

import json
import sys
import warnings
from pathlib import Path

from torchfjm import simulate as scenarios
from torchfjm.config import Config, dump_yaml, read_config
from torchfjm.data.cohort import Cohort
from torchfjm.errors import DataWarning, InputError
from torchfjm.storage import replacing, write_text

DONE, NOT_CONVERGED = 0, 3


def fit(config: Path, overrides: dict[str, str], resume: bool, overwrite: bool) -> int:
    settings = read_config(config, overrides)
    cohort = _read_cohort(settings)

    from torchfjm.workflows import run_fit

    try:
        result, first = run_fit(cohort, settings, resume, overwrite)
    except (KeyboardInterrupt, SystemExit):
        print("torchfjm: stopped. Run the same command with --resume to carry on.", file=sys.stderr)
        raise
    if not first:
        return DONE  # Lightning would take any other status for a crash
    print(result.summary())
    print(f"\nThe run is in {settings.output}")
    return DONE if result.converged else NOT_CONVERGED


def simulate(
    scenario: str, subjects: int, outcomes: int | None, seed: int, output: Path, overwrite: bool
) -> int:
    if outcomes is not None and scenario != "dementia":
        raise InputError(f"{scenario} always has two outcomes. Leave --outcomes out.")
    visits, truth, config = (output / name for name in ("visits.csv", "truth.json", "config.yaml"))
    _refuse_existing([visits, truth, config], overwrite)
    sizes = {} if outcomes is None else {"n_outcomes": outcomes}
    simulation = getattr(scenarios, scenario)(subjects, seed=seed, **sizes)
    with replacing(visits) as temporary:
        simulation.visits.to_csv(temporary, index=False, float_format="%.10g")
    write_text(truth, json.dumps(simulation.truth.to_dict(), indent=1) + "\n")
    keys = {"data": {"path": visits.name, **simulation.columns}, "output": str(output / "run")}
    write_text(config, "# Simulated data.\n" + dump_yaml(keys))
    print(f"Simulated {subjects:,} subjects. Fit them with: torchfjm fit {config}")
    return DONE


def _read_cohort(settings: Config) -> Cohort:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the summary counts what was left out
        return Cohort.from_options(settings.data)


def _refuse_existing(paths: list[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another --output, or give --overwrite.")
