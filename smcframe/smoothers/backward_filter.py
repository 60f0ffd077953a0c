"""The backward information filter of the two-filter smoother (Briers, Doucet and Maskell, 2010).

p(y[t:] | x[t]) need not integrate over x[t], so the filter follows its product with an artificial prior
gamma[t], which is divided out wherever the particles are used.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smcframe.data.moment import Moment
from smcframe.distributions import Distribution
from smcframe.distributions.base import joint_log_prob
from smcframe.engine.cloud import Arrays
from smcframe.errors import ModelError
from smcframe.graph import Structure
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.model.step import Step
from smcframe.smoothers.fitted_prior import FittedPrior
from smcframe.smoothers.transition_density import TransitionDensity

LOG_PRIOR = "~log prior"
_PAIRS = 16_384  # scored in one call of the model, so that its arrays stay in cache
_DEFENSIVE = 0.05
_RANDOMNESS = Randomness(0, ("two-filter",))


class LenientDynamics(Dynamics):
    """Gives density zero to a state for which the model has none.

    The artificial prior reaches states that the model never does, such as a negative variance.
    """

    def __init__(self, dynamics: Dynamics, moment: Moment) -> None:
        super().__init__(dynamics.model, dynamics.signature)
        self.structure = Structure(self, moment)
        self.link = TransitionDensity(self, self.structure)

    def _finite(self, what: str, value: np.ndarray, source: Any, step: Step) -> np.ndarray:
        return np.where(np.isfinite(value), value, 0.0)

    def _usable(self, name: str, term: np.ndarray, distribution: Distribution, step: Step) -> np.ndarray:
        return term if term.max() < np.inf else nan_as_zero_weight(term)


_lenient: weakref.WeakKeyDictionary[Dynamics, LenientDynamics] = weakref.WeakKeyDictionary()


def lenient(dynamics: Dynamics, moment: Moment) -> LenientDynamics:
    """The lenient form of a run's dynamics, which is traced only once."""
    if dynamics not in _lenient:
        _lenient[dynamics] = LenientDynamics(dynamics, moment)
    return _lenient[dynamics]


def nan_as_zero_weight(log_weights: np.ndarray) -> np.ndarray:
    """The log-weights with NaN and +inf, which come of 0/0 and its like, replaced by -inf."""
    return np.where(log_weights < np.inf, log_weights, -np.inf)


@attrs.frozen(eq=False)
class UserDensity:
    """A user's function in the form of `initial` or, given a state `x`, of `backward`."""

    option: str
    function: Callable[..., Any]
    dynamics: Dynamics
    moment: Moment
    x: Arrays | None = None

    def sample(self, batch: Batch, t: int) -> Arrays:
        return self.dynamics.sample_components(*self._distributions(batch.child(self.option)))

    def log_density(self, x: Arrays) -> np.ndarray:
        size = next(iter(x.values())).shape[-1]
        distributions = self._distributions(Batch(_RANDOMNESS, 0, size))[0]
        return sum((joint_log_prob(each, x[name]) for name, each in distributions.items()), np.zeros(size))

    def _distributions(self, batch: Batch) -> tuple[Mapping[str, Distribution], Step]:
        step = Step(self.dynamics, "backward", self.x or {}, self.moment, batch)
        distributions = self.function(step) if self.x is None else self.dynamics.call(self.function, step)
        names = self.dynamics.signature.components.keys()
        if not (
            isinstance(distributions, Mapping)
            and distributions.keys() == names
            and all(isinstance(each, Distribution) for each in distributions.values())
            and step._noise is step._rng is None
        ):
            raise ModelError(
                f"The two-filter smoother's {self.option} gave {distributions!r:.200} at {self.moment}: "
                f"return a mapping with a distribution for each of {list(names)}, and draw nothing inside it."
            )
        return distributions, step


@attrs.frozen(eq=False)
class BackwardProposal:
    """The model's backward equation, from the state `x` at `moment`."""

    dynamics: LenientDynamics
    moment: Moment
    x: Arrays

    def sample(self, batch: Batch, t: int) -> Arrays:
        return self.dynamics.backward(self.x, self.moment, batch)

    def log_density(self, x: Arrays) -> np.ndarray:
        assert self.dynamics.structure.backward
        return self.dynamics.structure.backward.log_density(x, self.x, self.moment)


Density = FittedPrior | UserDensity | BackwardProposal
"""An artificial prior or a proposal at one step. Each has `sample` and `log_density`."""


def defensive_mixture(proposal: Density, prior: Density, batch: Batch, t: int) -> tuple[Arrays, np.ndarray, np.ndarray]:
    """Draws from a mixture of `proposal` and `prior`, with their log densities under the prior and the mixture.

    A few come from the prior, so a proposal that misses some states, such as one of two roots, does no harm.
    """
    from_prior = batch.noise("defensive", t).uniform() < _DEFENSIVE
    proposed, spare = proposal.sample(batch, t), prior.sample(batch, t)
    x = {name: np.where(from_prior, spare[name], proposed[name]) for name in spare}
    log_prior = prior.log_density(x)
    log_proposal = nan_as_zero_weight(proposal.log_density(x)) + math.log1p(-_DEFENSIVE)
    return x, log_prior, np.logaddexp(log_proposal, log_prior + math.log(_DEFENSIVE))


def log_future(x: Arrays, later: Arrays, subsample: int, link: TransitionDensity, moment: Moment) -> np.ndarray:
    """For each particle of `x`, an estimate of log p(y from `moment` on | x), less a constant.

    `later` holds as many independent draws from the backward filter at `moment`. Each particle is paired with
    the draw at its own place and those after it, so no two have the same subsample.
    """
    size = len(later[LOG_PRIOR])
    count = min(subsample, size)
    windows = {
        name: sliding_window_view(np.concatenate([a, a[..., : count - 1]], axis=-1), size, axis=-1)
        for name, a in later.items()
    }
    log_priors = windows.pop(LOG_PRIOR)
    future = np.empty(size)
    stride = max(1, _PAIRS // count)
    for start in range(0, size, stride):
        part = slice(start, start + stride)
        partners = {name: a[..., part].reshape(*a.shape[:-2], -1) for name, a in windows.items()}
        repeated = {name: np.tile(a[..., part], count) for name, a in x.items()}
        terms = link.log_density(partners, repeated, moment).reshape(count, -1) - log_priors[:, part]
        top = np.maximum(terms.max(axis=0), -1e300)
        terms -= top
        future[part] = top + np.log(np.exp(terms, out=terms).sum(axis=0) / count)
    return future
