"""The side of `smoothers.py` that runs in the environment of `particles`."""

import functools
import time

import numpy as np
import particles
from particles import distributions, state_space_models


class Volatility(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=self.sigma / np.sqrt(1 - self.phi**2))

    def PX(self, t, xp):
        return distributions.Normal(loc=self.phi * xp, scale=self.sigma)

    def PY(self, t, xp, x):
        return distributions.Normal(scale=self.beta * np.exp(x / 2))

    def upper_bound_log_pt(self, t):
        return -np.log(self.sigma * np.sqrt(2 * np.pi))


def backward_simulation(method, m, y, parameters):
    """The seconds of the filter and of the backward pass, and the paths' mean at the first step."""
    model = state_space_models.Bootstrap(ssm=Volatility(**parameters), data=np.array(y))
    run = particles.SMC(fk=model, N=m, store_history=True, collect="off")
    samplers = {
        "Metropolis": functools.partial(run.hist.backward_sampling_mcmc, nsteps=1),
        "hybrid rejection": run.hist.backward_sampling_reject,
        "quadratic": run.hist.backward_sampling_ON2,
    }
    start = time.process_time()
    run.run()
    turn = time.process_time()
    paths = samplers[method](m)
    return turn - start, time.process_time() - turn, paths[0].mean()
