"""Small models from functions, and the comparison of a compiled step with NumPy's."""

import attrs
import numpy as np

import smcframe as smc
from smcframe.backends.cpu import compile_model
from smcframe.data.convert import as_series
from smcframe.distributions import Normal
from smcframe.model.rng import Batch, Randomness
from smcframe.model.validate import validate_model


def toy(transition=None, observation=None, initial=None, **declared):
    """By default the state is a float `a`, a vector `v` of three, and an integer `k` from 0 to 2."""

    @attrs.frozen
    class Toy(smc.Model):
        def initial(self, step):
            if initial:
                return initial(step)
            k = smc.distributions.Categorical([0.3, 0.3, 0.4])
            return {"a": Normal(0.5, 1.0), "v": Normal(np.zeros((3, 1)), 2.0), "k": k}

        def transition(self, x, step):
            return {**x, **(transition(x, step) if transition else {})}

        def observation(self, x, step):
            return observation(x, step) if observation else Normal(x["a"], 1.0)

    for name, value in declared.items():
        setattr(Toy, name, value)
    return Toy()


def assert_same_steps(model, y=(0.3, 1.0, 2.0), size=301, **data):
    """Each step from the same particles, with NumPy barred from standing in for the machine code."""
    plain, series = validate_model(model, as_series(y, **data))
    backend, reason = compile_model(plain, series)
    assert reason is None, reason
    compiled, batch = backend.dynamics, Batch(Randomness(5), 3, size)
    assert not plain.signature.derived or compiled.deriving
    compiled.model = None
    with np.errstate(all="ignore"):
        x = plain.initial(series.moment(0), batch)
        for t in range(1, len(series) + 1):
            moment = series.moment(t)
            moment.moments = {name: (x[name].mean(), x[name].var()) for name in plain.moments}
            moved, x = compiled.transition(x, moment, batch), plain.transition(x, moment, batch)
            scores = compiled.log_likelihood(x, moment, batch)
            found = moved | compiled.derived(x, moment, batch) | {"": scores}
            expected = x | plain.derived(x, moment, batch) | {"": plain.log_likelihood(x, moment, batch)}
            for name, array in expected.items():
                np.testing.assert_allclose(found[name], array, rtol=1e-12, atol=1e-12, strict=True, err_msg=name)
