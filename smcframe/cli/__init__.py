"""The `smcframe` command.

Flags (`arguments`) and a TOML file both come to a `job`. Its data are read (`data`), what it leaves open is settled
(`choices`), it becomes a pipeline (`build`) and runs (`run`), and all that was settled is written beside the results
(`outputs`).
"""

from __future__ import annotations

import atexit
import gc
import importlib
import sys
from collections.abc import Sequence

from smcframe.cli.arguments import parse
from smcframe.cli.console import Console, guarded

__all__ = ["main"]

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs the command, by default with the process's own arguments, and gives its exit status."""
    words = [str(each) for each in (sys.argv[1:] if arguments is None else arguments)]
    if arguments is None:
        # The process is ours. Searching the imported libraries for garbage, over and over and again at the end,
        # would take a fifth of a short job's time.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)

    def dispatch(console: Console) -> None:
        options = parse(words)
        console.configure(json=options.json, quiet=options.quiet, debug=options.debug)
        importlib.import_module(f"smcframe.cli.{options.module}").command(options, console)

    return guarded(dispatch)
