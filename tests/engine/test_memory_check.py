"""The estimate by which a run is refused for its size is near the run's real peak."""

import re
import tracemalloc

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe.distributions import Normal
from smcframe.errors import TooLargeError

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
Y = np.sin(np.arange(40.0))


@attrs.frozen
class Wide(smc.Model):
    width: int

    def initial(self, step):
        return {"x": Normal(0, 1), "others": np.zeros((self.width, 1))}

    def transition(self, x, step):
        return {"x": Normal(x["x"], 1), "others": x["others"] + x["x"]}

    def observation(self, x, step):
        return Normal(x["x"], 1)


PARTS = {
    "plain": lambda p: p,
    "lag 2": lambda p: p.smoother("fixed-lag", lag=2),
    "lag 20": lambda p: p.smoother("fixed-lag", lag=20),
    "stored path": lambda p: p.smoother("stored-path"),
    "fixed point": lambda p: p.smoother("fixed-point", at=3),
    "multinomial": lambda p: p.resampler("multinomial"),
    "auxiliary": lambda p: p.proposal("auxiliary"),
    "residuals": lambda p: p.summaries(components=["x"], residuals=True),
    "numpy": lambda p: p.compile(False),
}


@pytest.mark.parametrize("width", [1, 12])
@pytest.mark.parametrize("part", PARTS)
def test_the_peak_is_at_most_a_third_above_the_estimate(width, part):
    pipeline = PARTS[part](smc.Pipeline(Wide(width)).seed(1).resample_below(1).summaries(components=["x"]))
    with pytest.raises(TooLargeError) as refusal:
        pipeline.particles(10**11).run(Y)
    estimate = 10 * float(re.search(r"need about ([\d.]+) TB", str(refusal.value))[1])
    pipeline.particles(1000).run(Y)
    tracemalloc.start()
    try:
        pipeline.particles(300_000).run(Y)
        peak = tracemalloc.get_traced_memory()[1] / 300_000
    finally:
        tracemalloc.stop()
    assert estimate / 2 < peak < 4 / 3 * estimate
