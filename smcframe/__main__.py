"""`python -m smcframe` is the command."""

import sys

from smcframe.cli import main

if __name__ == "__main__":
    sys.exit(main())
