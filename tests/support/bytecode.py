"""Start-up is timed with Python's bytecode cached, as pip leaves it, even where the environment turns that off."""

import contextlib
import os
import tempfile


@contextlib.contextmanager
def as_installed():
    """Gives the variables for new processes. The first to import a module compiles it for the rest."""
    with tempfile.TemporaryDirectory() as folder:
        variables = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
        yield {"PYTHONPYCACHEPREFIX": folder} | variables
