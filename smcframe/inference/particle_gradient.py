"""The gradient of a particle filter's log-likelihood: MOP-alpha, of Tan, Hooker and Ionides (2024).

A bootstrap filter runs as usual. Think of each particle as a smooth function of the parameters and of fixed noise. Let
h be the derivative of its observation's log density, and m that of the log probability of its discrete draws, both
along that path. The particle also carries a score s, which it inherits from its ancestor. At each step, with the
normalised weights w before the observation and W after it,

    s = discount * s + m,    gradient += sum W (s + h) - sum w s,    s += h.

With a discount of 1 this is Fisher's identity, which is consistent. A smaller one forgets old resamplings, which trades
a little bias for much less variance. A step without data forgets nothing.

The sum is linear in h and m. So one sweep backward over the stored clouds gives the derivatives by all the parameters.
A sweep forward for each parameter gives every step's own term too, and their outer products estimate the information.
"""

from __future__ import annotations

import math

import numpy as np

from smcframe.backends import compile_gradient, compile_model
from smcframe.data.series import Series
from smcframe.engine.filter import Filter
from smcframe.engine.history import Entry, History
from smcframe.engine.plan import Plan
from smcframe.engine.state import FilterState
from smcframe.errors import UnsupportedError
from smcframe.model.base import Model
from smcframe.model.free_parameters import FreeParameters
from smcframe.model.rng import Randomness
from smcframe.model.validate import validate_model
from smcframe.pipeline.run import remembering_checks
from smcframe.proposals import SystemNoise

_MOST_STORED = 2**26
"""The numbers of the clouds that are kept at once. Beyond that, stretches of the filter are run a second time."""


class ParticleGradient:
    """For one series, and the models that differ from the plan's in their `free` parameters alone."""

    def __init__(self, plan: Plan, series: Series, free: FreeParameters) -> None:
        plan = plan.but(proposal=SystemNoise(), compile=True, summaries=None, smoother=None, checkpoint=None)
        self.free, name = free, type(plan.model).__name__
        if plan.device != "cpu":
            raise UnsupportedError(
                f'Gradients are not worked out on {plan.device}: use .device("cpu"), or fit with method="if2".'
            )
        with remembering_checks(plan, series, list(free.values)):
            dynamics, series = validate_model(plan.model, series)
            if dynamics.moments:
                raise UnsupportedError(
                    f"{name} reads step.moments, as shrinkage does, so its particles interact and it has no gradient: "
                    'leave the shrinkage out, or fit with method="search".'
                )
            dynamics._free = free
            self._filter = Filter(plan, dynamics, series, compile_model, history=lambda _: History())
            if not self._filter.takes_theta:
                reason = self._filter.not_compiled or "The resampler depends on the model."
                raise UnsupportedError(
                    f"{reason} A gradient needs a model that compiles with the parameters as its inputs: mend that, or "
                    'fit with method="search".'
                )
            self._filter.init()  # x0 is compiled at its first use
            self.code = compile_gradient(self._filter.context.dynamics, series)
        self._forgets = np.append([False, False], series.present[:-1] > 0)
        numbers = plan.cloud_size * (sum(form.width for form in dynamics.signature.carried.values()) + 2)
        stretch = max(_MOST_STORED // numbers, math.isqrt(len(series)), 1)
        self._stretches = [min(stretch, len(series) - first) for first in range(0, len(series), stretch)]

    def gradient(self, model: Model, randomness: Randomness, discount: float) -> tuple[float, np.ndarray]:
        """The log-likelihood, and its derivative by each free parameter."""
        own, theta = self._filter.at(model, randomness), np.array(self.free.vector(model))
        states, entries = [own.init()], list[Entry]()
        for steps in self._stretches:
            entries.clear()
            state, first, entries = _stored(own, states[-1], steps)
            states.append(state)
        carried, total = self.code.carried(own.plan.cloud_size), np.zeros(len(theta))
        for state, steps in zip(states[-2::-1], self._stretches[::-1], strict=True):
            if not entries:
                _, first, entries = _stored(own, state, steps)
            total += self.code.backward(first, entries, self._discounts(discount), theta, randomness, carried)
            entries.clear()
        return states[-1].log_likelihood, total

    def terms(
        self, model: Model, randomness: Randomness, discount: float, directions: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The log-likelihood, and the derivative of each step's term along each direction: `(directions, steps)`."""
        own, theta = self._filter.at(model, randomness), np.array(self.free.vector(model))
        thetas = np.hstack([np.tile(theta, (len(directions), 1)), directions])
        carried = np.array([self.code.carried(own.plan.cloud_size) for _ in directions])
        state, parts = own.init(), []
        for steps in self._stretches:
            state, first, entries = _stored(own, state, steps)
            parts.append(self.code.forward(first, entries, self._discounts(discount), thetas, randomness, carried))
        return state.log_likelihood, np.hstack(parts)

    def _discounts(self, discount: float) -> np.ndarray:
        return np.where(self._forgets, discount, 1.0)


def _stored(own: Filter, state: FilterState, steps: int) -> tuple[FilterState, int, list[Entry]]:
    """The state some steps later, the first of those steps, and the clouds from the one before it on."""
    t, history = state.cloud.t, History()
    own.context.history = history
    history.add(state.cloud)
    state = own.advance(state, steps=steps)
    own.context.history = History()
    entries = [history.entry(each) for each in range(t, t + steps + 1)]
    # The draw of x0 is step 0. It reads nothing of the cloud before it, so its own will do.
    return (state, t + 1, entries) if t else (state, 0, [entries[0], *entries])
