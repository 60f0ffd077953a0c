"""Every resampler, smoother and proposal, split over processes and over ranks, against the serial run."""

import numpy as np
import pytest

from support.mpi import on_ranks
from support.parallel import DATA, cases, run_cases


@pytest.fixture(scope="module")
def serial():
    return run_cases("serial")


def differing(found, expected):
    return sorted({key[0] for key in found.keys() | expected.keys() if found.get(key) != expected.get(key)})


@pytest.mark.parametrize(("executor", "workers"), [("threads", 3), ("multiprocessing", 2), ("multiprocessing", 3)])
def test_local_workers_give_the_serial_bits(serial, executor, workers):
    assert differing(run_cases(executor, workers=workers), serial) == []


@pytest.mark.parametrize("ranks", [1, 2, 3, 8])
def test_every_rank_gets_the_serial_bits(serial, ranks):
    assert [differing(found, serial) for found in on_ranks(ranks, run_cases, "mpi")] == [[]] * ranks


def test_the_cases_cover_every_built_in_part():
    from smcframe import proposals, resamplers, smoothers

    plans = [pipeline.plan for pipeline in cases().values()]
    for kind, module in (("proposal", proposals), ("resampler", resamplers), ("smoother", smoothers)):
        base = getattr(module, kind.title())
        parts = {each for each in vars(module).values() if isinstance(each, type) and issubclass(each, base)}
        assert parts - {type(getattr(plan, kind)) for plan in plans} == {base}


@pytest.mark.filterwarnings("ignore:The weights collapsed")
def test_one_particle_does_take_all_the_weight():
    result = cases()["one takes all, stratified"].run(DATA)
    assert result.ess[0] == 1
    assert np.unique(result.particles(len(DATA))["first"]) == result.particles(0)["first"][57]
