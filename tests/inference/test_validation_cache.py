"""A search skips the checks that its model has passed. That must never change a number."""

import math

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Normal
from smcframe.errors import ModelError
from support.walk import Walk, Y


@attrs.frozen
class Branching(Walk):
    mixes: bool = False

    def transition(self, x, step):
        if self.tau > 1:
            return {"x": Normal(x["x"], math.log(self.tau))}
        return {"x": Normal(x["x"] - x["x"].mean() if self.mixes else x["x"], self.tau)}

    def observation(self, x, step):
        return Normal(step.previous["x"] if self.tau > 3 else x["x"], self.sigma)


@attrs.frozen
class Sized(Walk):
    def transition(self, x, step):
        return {"x": Normal(x["x"], self.tau + 1e-9 * step.size)}


@pytest.mark.parametrize("model", [Branching(), Sized()], ids=["branches on a float", "cannot be compiled"])
def test_each_point_has_the_bits_of_a_run_on_its_own(model):
    pipeline, values = smc.Pipeline(model).particles(64).seed(1), [0.5, 0.7, 2.0, 2.5, 4.0, 0.6]
    alone = [pipeline.set(tau=tau).stream("replicate", 0).log_likelihood(Y) for tau in values]
    assert np.array_equal(inference.grid_search(pipeline, Y, {"tau": values}).surface, alone)


def test_a_model_of_another_form_is_checked_again():
    with pytest.raises(ModelError, match="mixes particles"):
        inference.grid_search(smc.Pipeline(Branching()).particles(64), Y, {"mixes": [False, True]})
