"""Runs the gallery's scripts, and rewrites the figures and tables that its pages show."""

import argparse
import subprocess
import sys
from pathlib import Path

from gallery import SIZES

HERE = Path(__file__).parent
SCRIPTS = sorted(path for author in ("kitagawa", "yano", "higuchi") for path in HERE.glob(f"{author}*.py"))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any other option is passed on to each script.")
    parser.add_argument("--only", default="", help="run only the scripts whose names contain this")
    parser.add_argument("--size", choices=SIZES, default="pages")
    parser.add_argument("--out", default=HERE / "output")
    options, others = parser.parse_known_args()
    chosen, failed = [script for script in SCRIPTS if options.only in script.stem], []
    if not chosen:
        parser.error(f"No script has {options.only!r} in its name.")
    for script in chosen:
        print(f"\n== {script.name}", flush=True)
        if subprocess.call([sys.executable, script, "--size", options.size, "--out", options.out, *others]):
            failed.append(script.name)
    sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
