import os
from pathlib import Path

import pandas as pd
import pytest

DATA = Path(os.environ.get("SMCFRAME_DATA", Path(__file__).parents[3].parent / "shared" / "data"))


@pytest.fixture(scope="session")
def in_bed():
    """Pupils in bed on each of 14 days, of 763 at a boarding school (BMJ, 1978)."""
    if not (path := DATA / "bsflu.csv").exists():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"bsflu.csv is not in {DATA}: set SMCFRAME_DATA to the folder of reference series")
    return pd.read_csv(path)["in_bed"].to_numpy()
