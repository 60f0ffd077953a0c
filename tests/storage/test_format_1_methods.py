"""Format 1's checkpoints of the methods for large states, and of the samplers that keep a state of their own.

They are given no seed, so only what was stored can match the fixed values.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import smcframe as smc
from support.format_1_methods import CHAINS, LINE, RUNS, STORED, WHOLE, sequential
from support.saving import At

FILES = Path(__file__).with_name("format_1") / "methods"
pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")


@pytest.fixture
def folder(tmp_path, name):
    return shutil.copytree(FILES / name, tmp_path / "moved")


@pytest.fixture
def expected(name):
    return json.loads((FILES / f"{name}.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_and_carries_on_from_its_step(name, folder, expected):
    pipeline, y = RUNS[name]
    np.testing.assert_array_equal(smc.load(folder).filtered.mean("x"), expected["filtered"])
    result = pipeline.checkpoint(folder).observe(watcher := At()).run(y)
    assert [t for stage, t in watcher.seen if stage == "filter"] == list(range(STORED + 1, WHOLE + 1))
    np.testing.assert_array_equal(result.filtered.mean("x")[:STORED], expected["filtered"])
    assert np.isfinite(result.log_likelihood)


@pytest.mark.parametrize("name", CHAINS)
def test_a_chain_keeps_its_draws_and_makes_more(name, folder, expected):
    draws = CHAINS[name](LINE.checkpoint(folder), WHOLE).draws["tau"]
    assert draws.shape == (1, WHOLE)
    np.testing.assert_allclose(draws[:, :STORED], expected["draws"], rtol=1e-12)


@pytest.mark.parametrize("name", ["smc2"])
def test_smc2_gives_its_evidence_again(name, folder, expected):
    np.testing.assert_allclose(sequential(LINE.checkpoint(folder)).increments, expected["increments"], rtol=1e-9)
