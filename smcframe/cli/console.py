"""All that the command prints, and the status with which it ends."""

from __future__ import annotations

import contextlib
import json
import os
import re
import shutil
import sys
import sysconfig
import textwrap
import time
import traceback
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TextIO

from smcframe import progress
from smcframe.cli import mpi_job
from smcframe.errors import OptionError, SmcError, UnknownNameError
from smcframe.executors.mpi.library import SHARED, abort
from smcframe.result.io.text import json_text

FAILED, MISUSED, FAULT, INTERRUPTED, BROKEN_PIPE = 1, 2, 70, 130, 141

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_CALL = re.compile(
    r"""(?:pipeline)?\.(proposal|method|resampler|smoother|executor)\(["']([\w-]+)["']((?:, \w+=[\w.]+)*)\)"""
)
PHRASES = {
    ".compile(False)": "--no-compile",
    ".particles(40)": "--particles 40",
    '.device("cpu")': "--device cpu",
    '.device("cuda")': "--device cuda",
    ".checkpoint(folder, history=True)": "--checkpoint FOLDER --set checkpoint.history=true",
    ".checkpoint(folder)": "--checkpoint FOLDER",
    "thin= and components=": "checkpoint.thin and checkpoint.components",
    "pass history=True": "give --set checkpoint.history=true",
    "give at= a": "give --set smoother.at=N, a",
    "larger subsample=": "larger --set smoother.subsample=N",
    "more moves=": "a larger --set smoother.moves=N",
    "Widen bounds=, and add bits=": "Widen --set proposal.bounds, and raise --set proposal.bits",
    "Change linear=": "Change --set proposal.linear",
    "more nodes=, or narrower bounds=": "a larger --set grid.nodes=N, or narrower --set grid.bounds.NAME=[LOW,HIGH]",
    "fewer nodes=": "a smaller --set grid.nodes=N",
    'inflation="adaptive"': "--set method.inflation=adaptive",
    "exact.extended_kalman": "--method extended-kalman",
    "exact.unscented_kalman": "--method unscented-kalman",
    "Give each skipped period a row with a missing value.": "Give --skipped fill, which adds the missing rows, "
    "or --skipped weekdays for working days.",
    "period= names one": "--set period=N names one",
    "use exact.kalman": "use --method kalman",
    "use exact.grid": "use --method grid",
    "or else a Pipeline": "or else --method particles",
    "or a Pipeline": "or --method particles",
    "use a Pipeline": "use --method particles",
    "set fixed=True and fit it": "--set regression.fixed=true and `smcframe fit`",
    "give its Unknown shrinkage=0.99 or a small walk": "--set NAME.shrinkage=0.99 or a small NAME.walk, by its path",
    "pass it to suited_to in covariates=": "name its column with --covariate",
    " inference.choose_particles(fit.pipeline, y) says how many.": "",
    ", as inference.choose_particles(..., variance=1) advises": "",
    "a start= that it allows, or bounds=": "a --set fit.start.NAME=VALUE that it allows, or --free NAME=LOW:HIGH",
    "a better start=": "a better --set fit.start.NAME=VALUE",
    "quasi_random()": "--quasi-random",
    "a larger size=": "a larger --size",
    "a smaller size=": "a smaller --size",
    "most_particles=": "--set fit.most_particles=N",
    "a longer warmup=": "a longer --warmup",
    'use method="search"': "use --by search",
    "give exact=False": "give --method particles",
}
"""The library's remedies that no rule turns into flags."""
_PACKAGE = Path(__file__).parents[1]


def in_flags(message: str) -> str:
    """A remedy that the library gives in Python, as the command spells it."""

    def flags(call: re.Match[str]) -> str:
        options = "".join(f" --set {call[1]}.{each}" for each in call[3].split(", ")[1:])
        return f"--{call[1]} {call[2]}{options}"

    message = message.replace("'letkf' needs the option radius=", "letkf needs --set method.radius=DISTANCE")
    message = re.sub(r"\.summaries\((\w+)=True\)", r"--set summaries.\1=true", _CALL.sub(flags, message))
    message = re.sub(r" Th(e|is) error's \.result holds the steps before( it)?\.", "", message)
    message = re.sub(
        r"pass only (\[.*?\]), and any covariates as covariates=", r"give --column for each of \1", message
    )
    message = re.sub(r"give bounds=\{'(.*?)': \(low, high\)\}", r"give --set 'grid.bounds.\1=[LOW,HIGH]'", message)
    message = re.sub(r"\bset ([\w.]*period) to the", r"give --set \1=N, the", message)
    for python, spelt in PHRASES.items():
        message = message.replace(python, spelt)
    return message


def as_json(value: Any) -> str:
    """For people to read too. NaN and the infinities become null."""
    return json.dumps(json.loads(json_text(value)), indent=2)


def wrapped(text: str, first: str = "", rest: str = "") -> str:
    width = min(max(shutil.get_terminal_size((100, 24)).columns, 60), 100)
    return textwrap.fill(
        text, width, initial_indent=first, subsequent_indent=rest, break_long_words=False, break_on_hyphens=False
    )


class Console:
    """Results go to standard output, and all else to standard error. Of several ranks, the first alone speaks."""

    def __init__(self) -> None:
        self.json = self.quiet = self.debug = False
        self.warnings: list[str] = []
        self._out = sys.stdout

    def configure(self, *, json: bool, quiet: bool, debug: bool) -> None:
        self.json, self.quiet, self.debug = json, quiet, debug
        if quiet:
            progress.show(False)
        if json:  # whatever a model or a plugin prints must not spoil the object
            sys.stdout = sys.stderr

    @property
    def leads(self) -> bool:
        return mpi_job.rank() == 0

    def report(self, text: str, facts: Mapping[str, Any]) -> None:
        """The command's one answer, for people or for programs."""
        if self.leads and (self.json or not self.quiet):
            _write(self._out, as_json(facts) if self.json else text)

    def warn(self, message: object, *_: object, **__: object) -> None:
        text = in_flags(str(message))
        if text not in self.warnings:
            self.warnings.append(text)
            if self.leads:
                _write(sys.stderr, f"smcframe: warning: {text}")

    def fail(self, error: BaseException) -> int:
        """Says what went wrong, and ends the other ranks if they cannot know of it."""
        message, status = _explained(error)
        alone = mpi_job.started() and not hasattr(error, SHARED)
        if alone and not self.leads:
            time.sleep(2)  # if the first rank has the same error, it ends the job before this one repeats it
        if self.leads or alone:
            if self.debug:
                traceback.print_exception(error)
            rank = "" if self.leads else f"rank {mpi_job.rank()}: "
            _write(sys.stderr, f"smcframe: error: {rank}{in_flags(message)}")
        if alone:
            abort()
        return status


def _write(stream: TextIO | None, text: str) -> None:
    """A name from a file can neither steer the terminal nor fail to be encoded."""
    if stream is not None:
        encoding = getattr(stream, "encoding", None) or "utf-8"
        text = _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _explained(error: BaseException) -> tuple[str, int]:
    notes = "".join(f" {note}" for note in getattr(error, "__notes__", ()))
    if isinstance(error, KeyboardInterrupt):
        return "interrupted. With --checkpoint FOLDER, a job that is stopped carries on when run again.", INTERRUPTED
    if isinstance(error, SmcError):
        return f"{error}{notes}", MISUSED if isinstance(error, OptionError | UnknownNameError) else FAILED
    if place := users_line(error):
        return f"{place}: {type(error).__name__}: {error}.{notes} --debug shows the traceback.", FAILED
    if isinstance(error, OSError):
        return f"{error.filename or 'The output'}: {error.strerror or error}.", FAILED
    if isinstance(error, MemoryError):
        return "memory ran out: use fewer particles, or fewer steps.", FAILED
    if notes:  # a model's method raised it, perhaps in another process
        return f"{type(error).__name__}: {error}.{notes} --debug shows the traceback.", FAILED
    return f"{type(error).__name__}: {error}. This is a fault in smcframe: report it with the output of --debug.", FAULT


def users_line(error: BaseException) -> str | None:
    """The last place in the traceback that is neither in smcframe nor in an installed package."""
    known = [str(_PACKAGE) + os.sep, "<", *map(sysconfig.get_path, ("stdlib", "purelib", "platlib"))]
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        frame
        for frame in frames
        if not frame.filename.startswith(tuple(known))
        and frame.filename.endswith(".py")
        and Path(frame.filename).is_file()
        and "smcframe_models" not in Path(frame.filename).parts
    ]
    return f"{own[-1].filename}, line {own[-1].lineno}" if own else None


def guarded(work: Callable[[Console], None]) -> int:
    """Does the work, and turns however it ends into an exit status."""
    console = Console()
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stdout):  # both are put back afterwards
            warnings.showwarning = console.warn
            try:
                work(console)
            except SystemExit as end:  # after --help, or a job that has stopped and said so
                if sys.stdout is not None:
                    sys.stdout.flush()
                if isinstance(end.code, str):
                    _write(sys.stderr, end.code)
                return FAILED if isinstance(end.code, str) else end.code or 0
    except BrokenPipeError:
        with contextlib.suppress(OSError, ValueError):  # or Python complains again as it flushes at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (Exception, KeyboardInterrupt) as error:
        return console.fail(error)
    finally:
        if console.quiet:
            progress.show(None)
    return 0
