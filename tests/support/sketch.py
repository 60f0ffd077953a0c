"""A model from functions, for a test that needs one for a few lines."""

import smcframe as smc
from smcframe.distributions import Normal


def sketch(
    initial=lambda step: {"x": Normal(0, 1)},
    transition=lambda x, step: {"x": Normal(x["x"], 1)},
    observation=lambda x, step: Normal(x["x"], 1),
    derived=lambda x, step: {},
    **declared,
):
    """A unit random walk in unit noise, but for what is given."""
    methods = {"initial": initial, "transition": transition, "observation": observation, "derived": derived}
    return type("Sketch", (smc.Model,), {name: staticmethod(f) for name, f in methods.items()} | declared)()
