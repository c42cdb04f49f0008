"""What each command does: read, call, print. Each returns its exit status.

A config and its data are read before torch is imported, so their mistakes are reported fast.
"""

import json
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchfjm.cli.runs import named_runs, open_fit, open_run
from torchfjm.cli.starter import guessed_config, guessed_line, starter_config
from torchfjm.config import Config, dump_yaml, parse_yaml, read_config, read_layers, with_files
from torchfjm.data.cohort import Cohort
from torchfjm.data.formats.inputs import read_inputs
from torchfjm.data.formats.writing import write_csv
from torchfjm.data.history import read_history
from torchfjm.data.layouts.guess import guess_layout
from torchfjm.data.schema import Schema
from torchfjm.errors import DataWarning, ExclusionWarning, FitWarning, InputError
from torchfjm.folders import Output
from torchfjm.storage import check_writable, exists, replacing, write_text

if TYPE_CHECKING:
    from torchfjm.api.gallery import Gallery
    from torchfjm.results.fit import Fit

DONE, BAD_INPUT, NOT_CONVERGED = 0, 2, 3


def fit(
    config: list[Path], overrides: dict[str, str], allow_code: bool, resume: bool, overwrite: bool
) -> int:
    settings = read_config(config, overrides, allow_code)
    return (_sweep if settings.sweep else _fit)(settings, resume, overwrite)


def demo(output: Path, overwrite: bool, report: bool) -> int:
    values = parse_yaml(starter_config(), "the starter config")
    return _fit(Config.parse(values | {"output": output, "report": report}), False, overwrite)


def init(path: Path, source: Path | None, sheet: str | None, overwrite: bool) -> int:
    _refuse_existing([path], overwrite, "another name")
    if source is None:
        write_text(path, starter_config(path.stem))
        print(f"Wrote {path}. Name your file and columns in it, then run: torchfjm fit {path}")
        return DONE
    guess = guess_layout(source, sheet)
    file = os.path.relpath(source.expanduser().resolve(), path.resolve().parent)
    write_text(path, guessed_config(path.stem, file, guess))
    print(f"Wrote {path}, with these guesses:\n")
    print("\n".join(guessed_line(key, guess) for key in guess.keys))
    print(f"\nCorrect them there, and see what is understood with: torchfjm check {path}")
    return DONE


def check(config: list[Path], overrides: dict[str, str], allow_code: bool) -> int:
    settings = read_config(config, overrides, allow_code)
    with warnings.catch_warnings(record=True, action="always") as raised:
        cohort = _read_cohort(settings)
    for warning in raised or ():
        if str(warning.message) not in cohort.doubts:  # which head the summary
            warnings.warn(warning.message, stacklevel=1)
    print(cohort.summary())
    return DONE


def select(config: list[Path], overrides: dict[str, str], allow_code: bool, overwrite: bool) -> int:
    settings, folder = _read_settings(config, overrides, allow_code, "select")
    check_writable(folder)
    cohort = _read_cohort(settings)

    from torchfjm.api.workflows import run_selection

    table, best = run_selection(cohort, settings, overwrite)
    print(table.to_string(index=False, float_format="{:.6g}".format, na_rep="-", max_colwidth=60))
    print(f"\nThe best by {settings.select.criterion.upper()}:\n\n{best.summary()}")
    print(f"\nThe table and that fit are in {folder}")
    return DONE if best.converged else NOT_CONVERGED


def evaluate(
    config: list[Path], overrides: dict[str, str], allow_code: bool, overwrite: bool
) -> int:
    settings, folder = _read_settings(config, overrides, allow_code, "evaluate")
    check_writable(folder)
    cohort, test = _read_cohort(settings), None
    if settings.evaluate.test:
        tests = (settings.evaluate.test, settings.evaluate.test_subjects)
        keys = settings.data.model_dump(include={"where", "decimal"})
        keys |= _episodes(cohort.schema, settings.evaluate.test_episodes, "evaluate.test_episodes")
        test = Cohort.from_schema(
            cohort.schema, *tests, baseline=settings.evaluate.test_baseline, **keys
        )

    from torchfjm.api import run_folder
    from torchfjm.api.tickets import EVALUATION_OWNER, is_own, job_ticket, sign
    from torchfjm.api.workflows import run_evaluation
    from torchfjm.report import render_evaluation

    ticket, output = job_ticket("evaluate", settings, cohort), run_folder.evaluation_in(folder)
    with _replacing(output, overwrite or is_own(folder, ticket, EVALUATION_OWNER)) as new:
        result = run_evaluation(cohort, settings, test)
        sign(new, ticket, EVALUATION_OWNER)
        for name, part in run_folder.EVALUATION_TABLES.items():
            write_csv(getattr(result, part).assign(converged=result.converged), new / f"{name}.csv")
        write_text(new / run_folder.EVALUATION_PAGE, render_evaluation(result))
        write_text(
            new / run_folder.EVALUATED, run_folder.signature(settings, cohort.portable_digest())
        )
    print(f"{result.summary()}\n\nThe results are in {folder}")
    return DONE if result.converged else NOT_CONVERGED


def answers(
    config: list[Path], overrides: dict[str, str], allow_code: bool, overwrite: bool
) -> int:
    from torchfjm.api.answers import write_answers

    settings = read_config(config, overrides, allow_code)
    run = settings.output or Path()
    fit = open_fit(run, allow_code)
    cohort = _data_of_run(
        fit, run, {key: x for key, x in overrides.items() if key.startswith("data.")}
    )
    _require_same_model(settings, run)
    with _gallery(run / "answers", overwrite) as gallery:
        write_answers(gallery, fit, cohort, settings)
    return DONE if fit.converged else NOT_CONVERGED


def paper(config: list[Path], overrides: dict[str, str], allow_code: bool, overwrite: bool) -> int:
    settings, folder = _read_settings(config, overrides, allow_code, "paper")
    cohort = _read_cohort(settings)

    from torchfjm.api.paper import write_paper

    with _gallery(folder, overwrite) as gallery:
        converged = write_paper(gallery, cohort, settings)
    return DONE if converged else NOT_CONVERGED


def predict(
    run: Path,
    file: Path,
    subjects: Path | None,
    episodes: Path | None,
    future: Path | None,
    inputs: Path | None,
    allow_code: bool,
    landmark: float | None,
    times: list[float] | None,
    horizons: list[float] | None,
    intervals: bool,
    original_units: bool,
    sheets: bool,
    output: Path,
    overrides: dict[str, str],
    overwrite: bool,
) -> int:
    from torchfjm.api.run_folder import forecasts_in
    from torchfjm.results.forecaster import event_forecasts
    from torchfjm.results.query import last_visits

    # The first forecast warns too.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        model = open_run(run, allow_code)
    schema, converged = model.schema, getattr(model, "converged", True)
    kinds = [*event_forecasts(model), "outcomes"]
    kinds += ["levels"] * bool(
        {"bernoulli", "ordinal"} & {x.name for x in model.model.mfmm.family.each}
    )
    forecasts = forecasts_in(output, [*kinds, *["sheets"] * sheets])
    _refuse_existing((output / name for name in forecasts.names), overwrite)
    keys = {
        key.removeprefix("data."): parse_yaml(text, f"--{key}") for key, text in overrides.items()
    }
    keys |= _episodes(schema, episodes, "--episodes") if episodes else {}
    history = read_history(model._read_as, file, keys.pop("subjects", subjects), **keys)
    if inputs:
        history = model.apply_network(history, read_inputs(inputs, schema.id, history.ids))
    elif model._network:
        raise InputError("This model has a network. Give its --inputs, and --allow-code.")
    chosen = {"times": times, "horizons": horizons}
    if times is None and horizons is None:
        horizons = [float(f"{x:.1g}") for x in np.ptp(model.grid()) * np.array([0.07, 0.2])]
    tables = {}
    for kind in kinds:
        # Covariates that change act on the hazard alone.
        of_markers = {"outcomes": {"original_units": original_units}, "levels": {}}
        more = of_markers.get(kind, {"future": future})
        tables[kind] = getattr(model, f"predict_{kind}")(
            history, landmark, times, horizons=horizons, intervals=intervals, **more
        )
    starts = last_visits(model.model, history) if landmark is None else landmark
    landmarks = pd.Series(starts, history.ids)
    for kind, table in tables.items():
        table.insert(1, "landmark", table.id.map(landmarks))
        if kind == "outcomes":
            table.insert(
                3, "label", table.outcome.map(str if original_units else model.schema.label)
            )
    with _replacing(forecasts, overwrite) as new:
        for kind, table in tables.items():
            write_csv(table if converged else table.assign(converged=False), new / f"{kind}.csv")
        if sheets:
            from torchfjm.serve.service import Service
            from torchfjm.serve.sheet import write_sheets

            write_sheets(
                new / "sheets", Service.of_run(model, run), history, landmarks, future, **chosen
            )
    print(tables[kinds[0]].to_string(index=False, float_format="{:.4g}".format, max_rows=30))
    print(f"\nThe forecasts are in {output}")
    return DONE if converged else NOT_CONVERGED


def serve(run: Path, port: int, labels: Path | None) -> int:
    if not all(map(find_spec, ("fastapi", "uvicorn"))):
        raise InputError(
            'This command needs FastAPI and uvicorn. Run: pip install "torchfjm[serve]"'
        )
    from torchfjm.serve.app import serve

    serve(run, port, labels)
    return DONE


def compare(runs: list[Path], output: Path | None, allow_code: bool, overwrite: bool) -> int:
    from torchfjm.api.comparison import compare

    folders = named_runs(runs)
    table = compare({name: open_fit(run, allow_code) for name, run in folders.items()})
    path = (output or next(iter(folders.values())).resolve().parent) / "comparison.csv"
    with suppress(OSError):  # an earlier comparison is no result that could be lost
        overwrite |= path.read_bytes().replace(b'"', b"").find(b"model,kind,", 0, 20) >= 0
    _refuse_existing([path], overwrite)
    write_csv(table, path)
    _print_table(table.drop(columns="no_test").dropna(axis=1, how="all"))
    print(f"\nThe table is in {path}, with the reason for each test that is missing.")
    return DONE if table.converged.all() else NOT_CONVERGED


def report(run: Path, overrides: dict[str, str], allow_code: bool) -> int:
    from torchfjm.api.run_folder import REPORT, run_in, write_report

    folder = run.parent if run.is_file() else run
    check_writable(folder)
    with run_in(folder).locked():
        model, cohort = open_fit(run, allow_code), None
        try:
            cohort = _data_of_run(model, folder, overrides)
        except InputError as error:
            if (folder / REPORT).exists():
                raise InputError(
                    f"The report needs the data, so the old one is kept. {error} If they have "
                    "moved, give --data.path."
                ) from None
            warnings.warn(f"The figures that need the data are left out. {error}", DataWarning, 1)
        write_report(folder, model, cohort)
    print(f"Wrote {folder / REPORT}")
    return DONE if model.converged else NOT_CONVERGED


def _data_of_run(model: "Fit", folder: Path, overrides: dict[str, str]) -> Cohort:
    """From where the config says, or else from the same place in a project that has moved."""
    from torchfjm.api.run_folder import CONFIG, training_cohort

    def near(file: Path) -> Path:
        tails = [Path(*file.parts[at:]) for at in range(1, len(file.parts))]
        tops = (folder.resolve(), *folder.resolve().parents)[:4]
        return next(filter(os.path.isfile, (top / x for top in tops for x in tails)), file)

    def read(settings: Config) -> Cohort:
        cohort = _read_cohort(settings)
        if path := settings.network.inputs:
            cohort = model.apply_network(cohort, read_inputs(path, cohort.schema.id, cohort.ids))
        return training_cohort(model, cohort)

    settings = Config.parse(read_layers([folder / CONFIG], overrides))  # which imports nothing
    try:
        return read(settings)
    except InputError:
        if not overrides and (moved := with_files(settings, near)) != settings:
            with suppress(InputError):
                return read(moved)
        raise


def simulate(
    scenario: str, n_subjects: int, n_outcomes: int | None, seed: int, output: Path, overwrite: bool
) -> int:
    from torchfjm import simulate as scenarios

    if n_outcomes is not None and scenario != "dementia":
        raise InputError(f"{scenario} always has two outcomes. Leave --n-outcomes out.")
    visits, truth, config = names = ("visits.csv", "truth.json", "config.yaml")
    _refuse_existing((output / name for name in names), overwrite)
    sizes = {} if n_outcomes is None else {"n_outcomes": n_outcomes}
    simulation = getattr(scenarios, scenario)(n_subjects, seed=seed, **sizes)
    keys = {"data": {"path": visits, **simulation.columns}, "output": str(output / "run")}
    with _replacing(Output(output, "cohort", names), overwrite) as new:
        with replacing(new / visits) as temporary:
            simulation.visits.to_csv(temporary, index=False, float_format="%.10g")
        write_text(new / truth, json.dumps(simulation.truth.to_dict(), indent=1) + "\n")
        write_text(new / config, "# Simulated data.\n" + dump_yaml(keys))
    print(f"Simulated {n_subjects:,} subjects. Fit them with: torchfjm fit {output / config}")
    return DONE


def _fit(settings: Config, resume: bool, overwrite: bool) -> int:
    cohort = _read_cohort(settings)

    from torchfjm.api.workflows import run_fit
    from torchfjm.training.requeue import Requeue

    try:
        result, first = run_fit(cohort, settings, resume, overwrite, _show)
    except Requeue:
        raise
    except (KeyboardInterrupt, SystemExit):
        print("torchfjm: stopped. Run `torchfjm fit` with --resume to carry on.", file=sys.stderr)
        raise
    if not first:
        return DONE  # Lightning would take another process's status of 3 for a crash
    print(f"\nThe run is in {settings.output}." + " Open report.html there." * settings.report)
    return DONE if result.converged else NOT_CONVERGED


def _sweep(settings: Config, resume: bool, overwrite: bool) -> int:
    from torchfjm.api.sweep import run_sweep

    try:
        table = run_sweep(settings, resume, overwrite)
    except KeyboardInterrupt:
        print("torchfjm: stopped. Run the sweep with --resume to finish it.", file=sys.stderr)
        raise
    failed = table.error[table.error != ""]
    if len(failed) < len(table):
        _print_table(table.drop(index=failed.index, columns=["error", *settings.sweep]))
    for name, error in failed.items():
        print(f"torchfjm: The run {name} failed: {error}", file=sys.stderr)
    print(f"\nThe runs and their table are in {settings.output}")
    return BAD_INPUT if len(failed) else DONE if table.converged.all() else NOT_CONVERGED


def _print_table(table: pd.DataFrame) -> None:
    shown = table.astype(object).map(lambda x: f"{x:.6g}" if isinstance(x, float) else x)
    print(shown.mask(table.isna(), "-").reset_index().to_string(index=False, max_colwidth=60))


def _show(result: "Fit") -> None:
    """Print the summary. A closed pipe, as after `head`, must not stop the run being written."""
    with suppress(BrokenPipeError):
        print(result.summary(), flush=True)


def _episodes(schema: Schema, path: Path | None, name: str) -> dict[str, Path]:
    """`path` under the key that this model reads it by: transitions or recurrences."""
    if (key := schema.episodes_key) and path:
        return {key: path}
    if key or path:
        needs = f"needs the subjects' {key}. Give" if key else "has no episodes. Leave out"
        raise InputError(f"This model {needs} {name}.")
    return {}


def _read_settings(
    config: list[Path], overrides: dict[str, str], allow_code: bool, name: str
) -> tuple[Config, Path]:
    """The config and the folder for results: --output, or else `name` inside the config's run."""
    settings = read_config(config, overrides, allow_code)
    for key in ("sweep", "network"):
        if getattr(settings, key) != Config.model_fields[key].default:
            raise InputError(
                f"Only torchfjm fit takes a {key}. To {name} without it, give --{key} null."
            )
    assert settings.output is not None
    folder = settings.output if "output" in overrides else settings.output / name
    return settings.model_copy(update={"output": folder}), folder


def _read_cohort(settings: Config) -> Cohort:
    # Every summary counts the exclusions.
    with warnings.catch_warnings(action="ignore", category=ExclusionWarning):
        return Cohort.from_options(settings.data)


def _require_same_model(settings: Config, run: Path) -> None:
    saved = read_layers([run / "config.yaml"], {}).get("model", {})
    for key, value in settings.model.model_dump(mode="json", exclude_unset=True).items():
        if saved.get(key, value) != value:
            raise InputError(f"The run in {run} has another model.{key}. Run torchfjm fit again.")


@contextmanager
def _gallery(folder: Path, overwrite: bool) -> Iterator["Gallery"]:
    from torchfjm.api.gallery import PAGE, Gallery, gallery_in

    with _replacing(gallery_in(folder), overwrite) as new:
        yield (gallery := Gallery(new))
    for note in gallery.notes:
        warnings.warn(note, FitWarning, stacklevel=1)
    print("\n".join(gallery.names) + f"\n\nThey are in {folder}. Open {PAGE} there.")


@contextmanager
def _replacing(output: Output, overwrite: bool) -> Iterator[Path]:
    with output.locked():
        _refuse_existing((output.folder / name for name in output.names), overwrite)
        with output.replacing() as new:
            yield new


def _refuse_existing(
    paths: Iterable[Path], overwrite: bool, other: str = "another --output"
) -> None:
    for path in paths:
        check_writable(path.parent)
        if exists(path) and not overwrite:
            raise InputError(f"{path} exists. Choose {other}, or give --overwrite.")
