import os
from pathlib import Path

import hypothesis
import pandas as pd
import pytest

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
hypothesis.settings.load_profile("seeded")

DATA = Path(os.environ.get("SMCFRAME_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data_file():
    """The path of a reference series. They are not part of the project, so only CI insists on them."""

    def find(name):
        path = DATA / name
        if not path.exists():
            stop = pytest.fail if os.environ.get("CI") else pytest.skip
            stop(f"{name} is not in {DATA}: set SMCFRAME_DATA to the folder of reference series")
        return path

    return find


@pytest.fixture(scope="session")
def data(data_file):
    """A reference series as a frame: `data("nile.csv")`."""
    return lambda name: pd.read_csv(data_file(name))
