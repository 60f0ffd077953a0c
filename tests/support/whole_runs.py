"""The comparison of a whole run in the compiled loop with the engine's single steps."""

from typing import Any

import pytest

import smcframe as smc
from smcframe.backends.cpu.backend import CpuBackend
from smcframe.engine import filter as engine
from support.saving import same_result


def in_the_loop(pipeline: smc.Pipeline, y: Any, **data: Any) -> smc.Result:
    """A run in which the engine may take no step."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine, "next_cloud", lambda _, moment, __: pytest.fail(f"the engine took {moment}"))
        result = pipeline.run(y, **data)
    assert result.backend == "cpu"
    return result


def in_single_steps(pipeline: smc.Pipeline, y: Any, **data: Any) -> smc.Result:
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CpuBackend, "run_steps", lambda *_: None)
        patch.setattr(CpuBackend, "paths", lambda *_: None)
        return pipeline.run(y, **data)


def assert_one_result(pipeline: smc.Pipeline, y: Any, **data: Any) -> smc.Result:
    """The loop's result is identical to that of single steps, and its likelihood is NumPy's but for rounding."""
    result = in_the_loop(pipeline, y, **data)
    expected = in_single_steps(pipeline, y, **data)
    same_result(result, expected)
    assert result.clouds.keys() == expected.clouds.keys()
    assert pipeline.log_likelihood(y, **data) == result.log_likelihood
    assert pipeline.compile(False).log_likelihood(y, **data) == pytest.approx(result.log_likelihood, rel=1e-9)
    return result
