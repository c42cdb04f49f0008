"""The command line. Heavy imports wait until a command runs."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys
import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn

import torchfjm
from torchfjm.config import SECTIONS, describe_keys
from torchfjm.errors import InputError
from torchfjm.memory import FOR_DATA, explaining_memory

BAD_INPUT = 2
FITTING = ("demo", "fit", "select", "evaluate")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(**settings, allow_abbrev=False, formatter_class=formatter)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 when done, 2 for bad input and 3 if a fit did not converge."""
    if argv is None:
        _collect_garbage_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    try:
        words, overrides = _take_overrides(sys.argv[1:] if argv is None else argv)
        parser = _make_parser()
        arguments = vars(parser.parse_args(words))
        name = arguments.pop("command")
        if "config" in arguments:
            output = arguments.pop("output", None)
            overrides |= {} if arguments.pop("report", True) else {"report": "false"}
            arguments["overrides"] = overrides | ({"output": output} if output else {})
        elif name in ("predict", "report") and all(key.startswith("data.") for key in overrides):
            arguments["overrides"] = overrides
        elif overrides:
            parser.error(f"{name} takes no config keys such as --{next(iter(overrides))}")

        in_job = name in FITTING and "SLURM_JOB_ID" in os.environ
        with _heeding_slurm() if in_job else nullcontext(), warnings.catch_warnings():
            from torchfjm.cli import commands

            warnings.showwarning = _WarningPrinter()
            with explaining_memory(FOR_DATA):
                return getattr(commands, name)(**arguments)
    except InputError as error:
        print(f"torchfjm: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # piped into `head`, say; the results are already on disk
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except PermissionError as error:
        place = error.filename or "a file"
        remedy = "Get access to it, or choose another."
        print(f"torchfjm: Cannot use {place}: {error.strerror}. {remedy}", file=sys.stderr)
        return BAD_INPUT


def _collect_garbage_rarely() -> None:
    """Keep Python from searching torch's objects for garbage again and again.

    Importing torch makes a million objects that last. Those searches, with one more at the exit,
    would take a fifth of a short command's time.
    """
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)


@contextmanager
def _heeding_slurm() -> Iterator[None]:
    """Handle SIGUSR1 from the start. It would kill a job that is still importing or reading."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or callable(before := signal.getsignal(signal.SIGUSR1)):
        yield
        return
    early: list[int] = []

    def hold(number: int, _: object) -> None:
        early.append(number)

    signal.signal(signal.SIGUSR1, hold)
    try:
        from torchfjm.training.requeue import requeue_on_signal

        with requeue_on_signal(replacing=hold):
            if early:
                signal.raise_signal(signal.SIGUSR1)
            yield
    finally:
        signal.signal(signal.SIGUSR1, before or signal.SIG_DFL)


def _make_parser() -> _Parser:
    parser = _Parser(
        prog="torchfjm",
        description="The functional joint model of sparse biomarkers and a time to event.",
        epilog="Exit status: 0 done, 2 bad input, 3 results written but not converged.",
    )
    parser.add_argument("--version", action="version", version=torchfjm.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str, *, config: bool = False, output: str = "") -> _Parser:
        epilog = _keys_help(name) if config else None
        command = commands.add_parser(name, help=summary, description=summary, epilog=epilog)
        if config:
            text = "a YAML file, or several, each of which changes keys of those before it"
            command.add_argument("config", type=Path, nargs="+", help=text)
            if name != "check":
                text = "the run's folder" if name == "answers" else "the folder for the results"
                command.add_argument("--output", metavar="DIR", help=text)
        elif output:
            command.add_argument(
                "--output",
                type=Path,
                default=Path(output),
                metavar="DIR",
                help=f"default: {output}",
            )
        if config or name in ("predict", "report", "compare"):
            text = "import the modules and classes that the config names"
            command.add_argument("--allow-code", action="store_true", help=text)
        if name not in ("report", "check", "serve"):
            command.add_argument("--overwrite", action="store_true", help="replace earlier results")
        if name in ("demo", "fit", "select"):
            text = "draw no figures; `torchfjm report` can write them later"
            command.add_argument("--no-report", dest="report", action="store_false", help=text)
        return command

    add("demo", "Fit the bundled PBC cohort.", output="runs/demo")
    init = add("init", "Write a commented config to start from.")
    init.add_argument(
        "path", type=Path, nargs="?", default=Path("config.yaml"), help="default: config.yaml"
    )
    init.add_argument(
        "--from", dest="source", type=Path, metavar="FILE", help="guess the columns of this file"
    )
    init.add_argument("--sheet", help="its sheet, R data frame or zipped file, if it has several")
    add("check", "Read a config's data without fitting, and say what was understood.", config=True)
    fit = add("fit", "Fit the model that a config describes.", config=True)
    fit.add_argument("--resume", action="store_true", help="carry on from the run's checkpoint")
    add("select", "Search ranks, associations and families, and keep the best.", config=True)
    add("evaluate", "Score forecasts on held-out subjects, beside plain Cox models.", config=True)

    add("answers", "Write a fitted run's marginal curves, contrasts and tests.", config=True)
    add("paper", "Repeat the data analysis of Li, Xiao and Luo on a config's cohort.", config=True)
    compare = add("compare", "Tabulate saved runs, and test those that are nested.")
    compare.add_argument("runs", type=Path, nargs="+", metavar="RUN", help="a run, or a sweep")
    compare.add_argument(
        "--output", type=Path, metavar="DIR", help="default: the folder that holds the first run"
    )

    predict = add("predict", "Forecast for new subjects from a saved run.", output="predictions")
    predict.epilog = (
        "Keys such as --data.sheet, --data.decimal and --data.date_order describe the file."
    )
    predict.add_argument("run", type=Path, help="the run's folder")
    predict.add_argument("file", type=Path, help="visits, with the training columns")
    predict.add_argument("--subjects", type=Path, metavar="FILE", help="a table of subjects")
    predict.add_argument(
        "--episodes", type=Path, metavar="FILE", help="their transitions or recurrences so far"
    )
    predict.add_argument(
        "--future", type=Path, metavar="FILE", help="later values of the covariates that change"
    )
    predict.add_argument("--inputs", type=Path, metavar="FILE", help="those of the run's network")
    predict.add_argument(
        "--landmark", type=float, metavar="T", help="default: each one's last visit"
    )
    predict.add_argument(
        "--original-units", action="store_true", help="undo the outcomes' transforms"
    )
    ahead = predict.add_mutually_exclusive_group()
    for flag, text in (("--times", "on the model's clock"), ("--horizons", "after the landmark")):
        ahead.add_argument(flag, type=float, nargs="+", metavar="T", help=text)
    predict.add_argument(
        "--no-intervals", dest="intervals", action="store_false", help="much faster"
    )
    text = "also write a printable page for each subject"
    predict.add_argument("--sheets", action="store_true", help=text)
    serve = add("serve", "Open a page on which a clinician enters a patient and sees the forecast.")
    serve.add_argument("run", type=Path, help="the run's folder, or a saved model")
    serve.add_argument("--port", type=int, default=8000, metavar="N", help="default: 8000")
    text = "a YAML file with a serve section; default: the run's config"
    serve.add_argument("--labels", type=Path, metavar="FILE", help=text)
    report = add("report", "Write a run's report.html again.")
    report.epilog = "If the data have moved, give keys such as --data.path and --data.subjects."
    report.add_argument("run", type=Path, help="its folder")

    simulate = add(
        "simulate",
        "Write a simulated cohort, its truth and a config to fit it.",
        output="simulated",
    )
    simulate.add_argument(
        "--scenario", choices=["dementia", "case_1", "case_2"], default="dementia"
    )
    simulate.add_argument("--n-subjects", type=int, default=800, metavar="N", help="default: 800")
    simulate.add_argument("--n-outcomes", type=int, metavar="N", help="for dementia; default: 5")
    simulate.add_argument("--seed", type=int, default=0, help="default: 0")
    return parser


def _take_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Separate `--model.shared_rank 3` and the like from the command's own arguments."""
    rest, overrides, words = [], {}, iter(argv)
    for word in words:
        key, equals, value = word.removeprefix("--").partition("=")
        if not (word.startswith("--") and ("." in key or key in (*SECTIONS, "sweep", "modules"))):
            rest.append(word)
            continue
        overrides[key] = value if equals else next(words, "--")
        if overrides[key].startswith("--"):
            raise InputError(f"--{key} needs a value after it.")
    return rest, overrides


def _keys_help(command: str) -> str:
    lines = ["config keys, each of which can also be given as --KEY VALUE:"]
    own = (command, "evaluate") if command == "select" else (command,)
    others = tuple(
        f"{x}." for x in ("select", "evaluate", "answers", "paper", "serve") if x not in own
    )
    for key, text in describe_keys():
        if not key.startswith(others):
            lines.append(textwrap.fill(f"  {key:<22}  {text}", 100, subsequent_indent=" " * 26))
    return "\n".join(lines)


class _WarningPrinter:
    """Shows each message once, without Python's file and line."""

    def __init__(self) -> None:
        self.shown: set[str] = set()

    def __call__(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in self.shown:
            self.shown.add(str(message))
            print(f"torchfjm: warning: {message}", file=sys.stderr)
