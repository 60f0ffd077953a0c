"""The command's flags, and the job that they come to."""

from __future__ import annotations

import argparse
import functools
import os
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from smcframe.cli import help_texts, toml
from smcframe.cli.job import PARTS, Job
from smcframe.errors import OptionError, StorageError, suggest, warn
from smcframe.version import __version__

_TABLES = (*PARTS, "checkpoint", "summaries", "grid", "fit", "model")
"""`--set smoother.lag=10` goes to one of these, and any other path to the model."""
_METHOD = (
    "auto, which is exact where it can be unless a flag asks for particles; particles, kalman, extended-kalman, "
    "unscented-kalman or grid; or enkf, etkf, letkf, block, merging or regularised, with options such as "
    "--set method.radius=4"
)
_AFTER_A_MODEL = dict.fromkeys(("suit", "method", "summaries.components", "data.centres", "set"))
"""What was settled for one model, and does not hold for another."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(**options, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)

    def error(self, message: str) -> NoReturn:
        if found := re.match(r"argument (\S+): invalid choice: '(.*?)'(?:, maybe .*)? \(choose from (.*)\)", message):
            choices = [each.strip("'") for each in found[3].split(", ")]
            what = "There is no command" if found[1] == "COMMAND" else f"{found[1]} cannot be"
            hint = f"Try: smcframe run {found[2]}" if found[1] == "COMMAND" and "." in found[2] else None
            raise OptionError(f"{what} {found[2]!r}. {hint or suggest(found[2], choices)}")
        raise OptionError(f"{message.removeprefix('argument ')}. See `{self.prog} --help`.")


def value_of(text: str) -> Any:
    """What follows `=` in a flag: as in TOML, but text needs no quotes."""
    text = text.strip()
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for convert in (int, float, _as_toml):
        try:
            return convert(text)
        except ValueError:
            continue
        except RecursionError:
            raise OptionError(f"{text[:20]}... is past the limit of {toml.DEEPEST} levels of nesting.") from None
    if re.fullmatch(r"\[[^\[\]{}]*\]", text):  # the shell has taken the quotes
        return [value_of(each) for each in text[1:-1].split(",")]
    if re.fullmatch(r"\{[^\[\]{}]*=[^\[\]{}]*\}", text):
        return {key.strip(): value_of(each) for key, _, each in (pair.partition("=") for pair in text[1:-1].split(","))}
    return text


def _as_toml(text: str) -> Any:
    value = tomllib.loads(f"value = {text}")["value"]
    toml.check_depth(value)
    return value


def _pair(text: str) -> tuple[str, str]:
    path, equals, value = text.partition("=")
    if not (path.strip() and equals and value.strip()):
        raise argparse.ArgumentTypeError(f"give NAME=VALUE with no space around =, not {text!r}")
    return path.strip(), value


def _number(text: str) -> int | float:
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text):
        return int(text.replace(",", ""))
    value = value_of(text)
    if type(value) not in (int, float):
        raise argparse.ArgumentTypeError(f"give a number, not {text!r}")
    return int(value) if float(value).is_integer() else value


def _add_keyed(
    group: argparse._ArgumentGroup, flag: str, key: str, metavar: str | None, help: str, **options: Any
) -> None:
    """A flag that sets one key of the job. One that is given a `const` takes no value."""
    options.setdefault("action", "store_const" if "const" in options else "store")
    group.add_argument(flag, dest=f"{key} {flag}", metavar=metavar, help=help, **options)


def _add_data(parser: _Parser) -> None:
    group = parser.add_argument_group("the data (what is left out is worked out from the file)")
    add = functools.partial(_add_keyed, group)
    add(
        "--column",
        "data.columns",
        "NAME",
        "the column to model, by name or position; repeat for several",
        action="append",
    )
    add(
        "--covariate",
        "data.covariates",
        "NAME",
        "a column that helps to explain it; repeat for several",
        action="append",
    )
    add(
        "--categorical",
        "data.categorical",
        "NAME",
        "a covariate whose numbers are codes of categories",
        action="append",
    )
    add("--holidays", "data.holidays", "COUNTRY", "add a covariate of public holidays, such as US or DE-BY")
    add("--fill-covariates", "data.fill_covariates", None, "carry a covariate over its gaps", const=True)
    add("--time", "data.time", "NAME", "the column of times; repeat for year and month", action="append")
    add("--no-time", "data.time", None, "no column holds times: the rows are steps", const=False)
    add(
        "--t0",
        "data.t0",
        "TIME",
        "the time of the initial state (default: one period before the first row)",
        type=value_of,
    )
    add("--missing", "data.missing", "CODE", "a code for no value, such as -999; repeat for several", action="append")
    add("--separator", "data.separator", "MARK", "one character, tab or whitespace")
    add("--decimal", "data.decimal", "MARK", "the decimal mark: . or ,")
    add("--encoding", "data.encoding", "NAME", "that of a text file, such as cp1250")
    add("--sheet", "data.sheet", "NAME", "a workbook's sheet, by name or position")
    add("--header", "data.header", "ROW", "the row of names, or 0 for none", type=_number)
    add("--last-row", "data.last_row", "ROW", "the last row of data", type=_number)
    add("--day-first", "data.day_first", None, "01/02/2024 is in February", const=True)
    add("--month-first", "data.day_first", None, "01/02/2024 is in January", const=False)
    add(
        "--skipped",
        "data.skipped",
        None,
        "whether skipped periods get a row",
        choices=("auto", "fill", "weekdays", "ignore"),
    )
    repeats = ("error", "first", "last", "mean", "sum", "keep")
    add("--repeated", "data.repeated", None, "what to do with rows that have the same time", choices=repeats)


def _add_model(parser: _Parser) -> None:
    group = parser.add_argument_group("the model")
    _add_keyed(
        group,
        "--model",
        "model.name",
        "NAME",
        "a name from `smcframe list models`, or FILE.py:CLASS (default: chosen from the data)",
    )
    group.add_argument(
        "--set",
        action="append",
        default=[],
        type=_pair,
        metavar="NAME=VALUE",
        help="a model's option or parameter, or a part's, as in noise=cauchy, trend.tau2=0.01 or smoother.lag=40",
    )
    _add_keyed(
        group,
        "--no-suit",
        "suit",
        None,
        "keep the model's defaults, in place of values that suit the data",
        const=False,
    )


def _add_method(parser: _Parser) -> None:
    add = functools.partial(
        _add_keyed,
        parser.add_argument_group("the method (what is chosen for you is said, and written in the job file)"),
    )
    add("--method", "method", "NAME", _METHOD)
    add("--particles", "particles", "N", "default: 10000; 1000 under rao-blackwell; 40 for an ensemble", type=_number)
    add("--block", "block", "N", "particles in a block of work: small, if each is costly", type=_number)
    add("--seed", "seed", "N", "default: a fresh one", type=_number)
    add("--proposal", "proposal.name", "NAME", "default: bootstrap, or rao-blackwell for a large linear state")
    add("--resampler", "resampler.name", "NAME", "default: systematic")
    add("--quasi-random", "quasi_random", None, "evenly spread numbers in place of random ones", const=True)
    add("--resample-below", "resample_below", "SHARE", "of the ESS over the particles (default: 0.5)", type=_number)
    add("--smoother", "smoother.name", "NAME", "default: fixed-lag; none to filter alone")
    add("--no-compile", "compile", None, "run the model as plain NumPy", const=False)
    add = functools.partial(_add_keyed, parser.add_argument_group("long jobs"))
    add("--device", "device", "NAME", "cpu (the default), cuda for a GPU, or a card by its number, as in cuda:1")
    add("--executor", "executor.name", "NAME", "serial, threads, multiprocessing, or mpi (the default under mpiexec)")
    add("--workers", "executor.workers", "N", "how many threads or processes", type=_number)
    add("--checkpoint", "checkpoint.folder", "FOLDER", "save here, and carry on from here when run again")
    add("--every", "checkpoint.every", "WHEN", "steps, or a time such as 30s (default: 1m)", type=value_of)
    add("--budget", "checkpoint.budget", "TIME", "stop with status 75 after a time such as 2h", type=value_of)


def _quantiles(text: str) -> list[float]:
    """The median, and the ends of central bands that are given in per cent."""
    levels = [value_of(each.removesuffix("%")) for each in text.split(",")]
    if not all(type(each) in (int, float) and 1 <= each < 100 for each in levels):
        raise argparse.ArgumentTypeError(f"give percentages from 1 to below 100, as in 80,95, not {text!r}")
    return sorted({0.5, *(round(0.5 + side * each / 200, 12) for each in levels for side in (-1, 1))})


def _add_backtest(parser: _Parser) -> None:
    add = functools.partial(_add_keyed, parser.add_argument_group("the backtest"))
    add("--horizon", "backtest.horizon", "STEPS", "how far each forecast goes (default: 12)", type=_number)
    add("--origins", "backtest.origins", "N", "how many forecasts (default: up to 24)", type=_number)
    every = "choose and fit the model again at every origin, or at every Nth"
    add("--refit", "backtest.refit", "N", every, type=_number, action="store", nargs="?", const=1)
    add("--period", "backtest.period", "STEPS", "that of the naive forecast (default: the season)", type=_number)


def _add_output(parser: _Parser, steps: str | None) -> None:
    add = functools.partial(_add_keyed, parser.add_argument_group("the output"))
    if steps:
        how_far = "how far to forecast (default: 12 steps, or a longer season)"
        add(steps, "forecast.steps", "STEPS", how_far, type=_number)
        add("--future", "forecast.file", "FILE", "the covariates of the steps to forecast")
        add("--predictions", "out.predictions", None, "also write the one-step predictions of the past", const=True)
    add("--levels", "summaries.quantiles", "A,B", "the bands, in per cent, as in 80,95", type=_quantiles)
    add("--out", "out.folder", "FOLDER", "default: a new one, named after the data")
    add("--overwrite", "out.overwrite", None, "replace the results in that folder", const=True)
    add("--no-plots", "out.plots", None, "draw no pictures", const=False)
    add("--no-out", "out.write", None, "write no files", const=False)


def _add_fit(parser: _Parser) -> None:
    group = parser.add_argument_group("the fit")
    group.add_argument(
        "--free",
        action="append",
        default=[],
        metavar="NAME[=LOW:HIGH]",
        help="a parameter to estimate, as in tau2, phi=0:1 or sigma=0: (default: the variances)",
    )
    group.add_argument(
        "--prior",
        action="append",
        default=[],
        type=_pair,
        metavar="NAME=PRIOR",
        help="a parameter's prior, as in 'phi=Uniform(0,1)'",
    )
    group.add_argument(
        "--values",
        action="append",
        default=[],
        type=_pair,
        metavar="NAME=A,B",
        help="a parameter's values for a grid, as in phi=0.9,0.95,0.99",
    )
    _add_keyed(
        group,
        "--profile",
        "fit.profile",
        "NAME",
        "a fitted parameter to give a profile likelihood and an interval for",
        action="append",
    )
    _add_keyed(group, "--standard-errors", "fit.standard_errors", None, "give those of the estimates", const=True)
    _add_keyed(
        group,
        "--by",
        "fit.by",
        None,
        "default: pmmh if there are priors, grid if there are values, and otherwise search",
        choices=("search", "if2", "ifad", "pmmh", "particle-gibbs", "smc2", "grid"),
    )
    _add_keyed(group, "--starts", "fit.starts", "N", "starting points of search, if2 or ifad", type=_number)
    _add_keyed(group, "--draws", "fit.draws", "N", "draws in each chain", type=_number)
    _add_keyed(group, "--chains", "fit.chains", "N", "chains of pmmh or particle-gibbs", type=_number)
    _add_keyed(group, "--warmup", "fit.warmup", "N", "iterations of a chain before its draws", type=_number)
    _add_keyed(group, "--correlation", "fit.correlation", "R", "between the filters of pmmh, as 0.99", type=_number)
    _add_keyed(group, "--size", "fit.size", "N", "values of the parameters in smc2", type=_number)


def _parser() -> tuple[_Parser, dict[str, _Parser]]:
    top = _Parser(prog="smcframe", description=help_texts.DESCRIPTION, epilog=help_texts.EPILOG)
    top.add_argument("--version", action="version", version=f"smcframe {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", title="commands", parser_class=_Parser)
    parsers = {}
    for name, (module, usage, summary, examples) in help_texts.COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}.\n\nexamples:\n{examples}"
        parser = parsers[name] = commands.add_parser(name, help=summary, description=description)
        parser.usage = f"smcframe {name} {usage}[options]"
        parser.set_defaults(module=module)
        parser.add_argument("--json", action="store_true", help="print one JSON object, and all else to standard error")
        parser.add_argument("--quiet", "-q", action="store_true", help="print only warnings and errors")
        parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    for name in ("run", "forecast", "fit", "backtest"):
        parsers[name].add_argument(
            "source",
            metavar="DATA",
            help="a CSV, TSV, text or xlsx file; - for standard input; a .toml job file; or an earlier run's folder",
        )
        own = {"fit": [_add_fit], "backtest": [_add_backtest]}.get(name, [])
        for add in (*own, _add_data, _add_model, _add_method):
            add(parsers[name])
        _add_output(parsers[name], {"forecast": "--steps", "backtest": None}.get(name, "--forecast"))
    parsers["show"].add_argument("path", metavar="PATH", help="a run's folder, a result's file, or a checkpoint")
    parsers["list"].add_argument("what", metavar="KIND|NAME", nargs="?", help="such as smoothers, or one part's name")
    parsers["demo"].add_argument("--out", metavar="FILE", help="the plot (default: smcframe-demo.png)")
    parsers["demo"].add_argument("--overwrite", action="store_true", help="replace that file")
    return top, parsers


def parse(words: Sequence[str]) -> argparse.Namespace:
    top, parsers = _parser()
    if not words or words[0] == "help":
        words = [*words[1:2], "--help"]
    options, unknown = top.parse_known_args(_attached(words))
    if options.command is None:
        top.error("name a command")
    for word in unknown[:1]:
        known = [each for each in parsers[options.command]._option_string_actions if each.startswith("--")]
        near = suggest(word.partition("=")[0], known).partition("Choose from")[0] if word[:1] == "-" else ""
        fact = f"has no flag {word}" if word[:1] == "-" else f"did not expect {word!r}: a flag takes one value"
        raise OptionError(f"{options.command} {fact}. {near}See `smcframe {options.command} --help`.")
    return options


def _attached(words: Sequence[str]) -> list[str]:
    """argparse would take the `-1e30` or `--` of `--missing -1e30` for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in ("--missing", "--t0") and re.fullmatch(r"-[-\d.][\d.,eE+-]*", word):
            joined[-1] += f"= {word}"  # with a space, since it drops a bare `--` even here
        else:
            joined.append(word)
    return joined


def job_of(options: argparse.Namespace) -> Job:
    """The job file, if one was named, with the flags laid over it."""
    path = _job_file(Path(options.source), options.command)
    if os.path.isdir(path):  # noqa: PTH112 - never raises
        raise StorageError(f"{path} is a folder with no job.toml: name a data file, a job file or a run's folder.")
    is_job = path.suffix.lower() == ".toml"
    job = Job.read(path) if is_job else Job().but({"data.file": options.source}, "DATA")
    given = [(*name.split(), value) for name, value in vars(options).items() if " " in name and value is not None]
    for key, flag, value in given:
        table, _, inner = key.partition(".")
        if inner == "name" and job.canonical().get(key) not in (None, job.but({key: value}).canonical().get(key)):
            # The file's options were for another part.
            job = job.but({table: None} | (_AFTER_A_MODEL if table == "model" else {}))
        if key == "method" and value != job.get(key):
            job = _without_method(job, value)
        if key in ("data.columns", "data.covariates") and job.get("data.sha256") and job.get(key) != value:
            warn(
                f"The model and its values in {path} were settled for other data than {flag} names, and are kept. "
                "To suit them afresh, run the data file itself."
            )
        job = job.but({key: [each.strip() for each in value] if key == "data.missing" else value}, flag)
    for name, text in options.set:
        key = name if name.partition(".")[0] in _TABLES and "." in name else f"model.{name}"
        key = f"set.{name}" if _is_late(job, name) else key
        job = _with_setting(job, key, value_of(text), f"--set {name}")
    job = _with_fit(job, options) if options.command == "fit" else job
    job.check()
    return job


def _without_method(job: Job, new: str) -> Job:
    """Without what the file holds for another method than the new one."""
    if job.names_a_method:
        job = job.but({f"set.{path}": None for path in job.get("set", {}) if path.partition(".")[0] == "method"})
    return job.but({"proposal": None}) if job.but({"method": new}).names_a_method else job


def _job_file(path: Path, command: str) -> Path:
    """An earlier run's folder, or its result, stands for its job. A forecast has no need to fit again."""
    folder = path.parent if path.name == "result.h5" else path
    names = ("fitted.toml", "job-as-run.toml", "job.toml") if command == "forecast" else ("job.toml",)
    return next((folder / name for name in names if os.path.isfile(folder / name)), path)  # noqa: PTH113 - never raises


def _is_late(job: Job, path: str) -> bool:
    """Whether a path is one of `[set]`, or leads into a wrapper."""
    tables = [each for each in job.get("wrappers", ()) if isinstance(each, dict)]
    names = [
        name for each in tables for key in ("unknowns", "switches") if type(each.get(key)) is dict for name in each[key]
    ]
    names += ["method"] * job.names_a_method
    return path in job.get("set", {}) or any(f"{path}.".startswith(f"{name}.") for name in names)


def _with_fit(job: Job, options: argparse.Namespace) -> Job:
    job = job.but({"fit": job.get("fit", {})})
    given = {
        ("free", "--free"): dict(map(_free, options.free)),
        ("priors", "--prior"): dict(options.prior),
        ("values", "--values"): {name: value_of(f"[{text.strip().strip('[]')}]") for name, text in options.values},
    }
    for (key, flag), table in given.items():
        job = job.but({f"fit.{key}": table}, flag) if table else job
    return job


def _free(text: str) -> tuple[str, Any]:
    """True leaves the bounds to be chosen."""
    name, equals, bounds = text.partition("=")
    if bounds.strip() == "simplex":
        return name.strip(), "simplex"
    try:
        low, high = re.split("[:,]", bounds.strip(" []()")) if equals else ("", "")
        return name.strip(), [float(low or "-inf"), float(high or "inf")] if equals else True
    except ValueError:
        raise OptionError(
            f"--free {text}: give NAME, NAME=simplex or NAME=LOW:HIGH, leaving out an end that has no bound."
        ) from None


def _with_setting(job: Job, key: str, value: Any, flag: str) -> Job:
    table, _, inner = key.partition(".")
    if table in ("grid", "fit", "summaries") and "." in inner:  # as in grid.bounds.level
        outer, _, name = inner.partition(".")
        held = job.get(f"{table}.{outer}")
        return job.but({f"{table}.{outer}": {**(held if isinstance(held, dict) else {}), name: value}}, flag)
    # Last, so that it prevails over the same path written as nested tables.
    return job.but({key: None}).but({key: value}, flag)
