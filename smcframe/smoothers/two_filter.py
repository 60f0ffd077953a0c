"""The two-filter smoother (Kitagawa, 1996, section 4.2), generalised as by Briers, Doucet and Maskell (2010).

A forward particle's weight is multiplied by p(y[t+1:] | x[t]). That is the mean of f(c | x[t]) / gamma[t+1](c)
over the backward filter's particles c, and a random subsample of them estimates it without bias.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context, Estimate, Memory, Smoother, derived_field, holding
from smcframe.engine.weights import Weights, weigh
from smcframe.errors import OptionError, UnsupportedError, warn
from smcframe.model.rng import Batch
from smcframe.result.data import ResultData
from smcframe.smoothers import backward_filter
from smcframe.smoothers.backward_filter import (
    LOG_PRIOR,
    BackwardProposal,
    Density,
    UserDensity,
    lenient,
    log_future,
    nan_as_zero_weight,
)
from smcframe.smoothers.fitted_prior import FittedPrior
from smcframe.smoothers.particles import (
    carried,
    draw_indices,
    last_estimate,
    part_of,
    sample_of,
    strip_prefix,
    with_prefix,
    with_stream,
)
from smcframe.smoothers.transition_density import TransitionDensity, moment_after, past_cloud, require_density
from smcframe.support.moved import loads_old_pickles
from smcframe.support.validation import as_whole, takes

_LOG_WEIGHTS = ("log weights",)
_INSTEAD = 'Use .smoother("backward-simulation") or .smoother("fixed-lag").'
_PROBE = 7


def _is_function(_: object, field: attrs.Attribute, value: Any) -> None:
    if not (value is None or takes(value, 1 if field.name == "prior" else 2)):
        form = "prior(step)" if field.name == "prior" else "proposal(x, step)"
        raise OptionError(f"{field.name} is {value!r}: give a function {form} that returns distributions.")


@loads_old_pickles()
@attrs.frozen
class TwoFilter(Smoother):
    """The state at each step given all the data, from the forward filter and one that runs back from the end.

    Attributes:
        subsample: The paper's d': how many backward particles each particle is paired with. The time grows with it.
        prior: The artificial prior, in the form of `Model.initial`. By default, a t distribution fitted to the
            forward predictor.
        proposal: The backward filter's proposal, in the form of `Model.backward`. By default the model's own,
            if it has one with a density, and otherwise the artificial prior.
    """

    subsample: int = attrs.field(default=32, converter=as_whole("subsample"))  # type: ignore[misc]
    prior: Callable[..., Any] | None = attrs.field(default=None, validator=_is_function, kw_only=True)
    proposal: Callable[..., Any] | None = attrs.field(default=None, validator=_is_function, kw_only=True)
    _link: TransitionDensity = derived_field()
    needs_history = True

    def prepare(self, context: Context) -> Smoother:
        require_density("two-filter", context)
        _check_series(context)
        moment = context.series.moment(min(1, len(context.series)))
        batch = Batch(context.randomness, 0, _PROBE)
        x = context.dynamics.initial(context.series.moment(0), batch)
        for option, function, given in (("prior", self.prior, None), ("proposal", self.proposal, x)):
            if function is not None:
                stated = UserDensity(option, function, lenient(context.dynamics, moment), moment, given)
                stated.log_density(stated.sample(batch, moment.t))
        return holding(self, _link=lenient(context.dynamics, moment).link.compiled_for(context))

    def footprint(self, context: Context) -> float:
        return 7 * sum(each.width for each in context.dynamics.signature.carried.values()) + 12

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        _check_series(context)  # an online filter had no data when it was prepared
        return {}

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        context = with_stream(context, "two-filter")
        forward = context.history.cloud(t, context.share)
        later = None
        if t < cloud.t:
            drawn = draw_indices(weigh(memory[_LOG_WEIGHTS], context.share), t, context)
            later = drawn.take(strip_prefix(memory, "state"))
        notes = {}
        if t:
            x, weights = self._backward_cloud(forward, later, context)
            memory = with_prefix(x, "state") | {_LOG_WEIGHTS: weights.log}
            notes["backward ess"] = weights.ess
        if later is None:
            return memory, last_estimate(cloud, context, notes | {"smoothed ess": cloud.weights.ess})
        weights = self._smoothed_weights(forward, later, context)
        sample = sample_of(forward.arrays, weights, t, context)
        return memory, Estimate(t, sample, notes | {"smoothed ess": weights.ess})

    def review(self, result: ResultData) -> None:
        for name in ("backward", "smoothed"):
            ess = result.diagnostics[f"{name} ess"]
            row = int(np.argmin(ess))
            if ess[row] < min(5, result.settings["particles"] / 50):
                warn(
                    f"The two-filter smoother's {name} ESS fell to {ess[row]:.3g} at {result.series.moment(row + 1)}, "
                    "so the smoothed summaries near it may be far off. Use more particles or a larger subsample=, or "
                    '.smoother("backward-simulation").'
                )
                return

    def _smoothed_weights(self, forward: Cloud, later: Arrays, context: Context) -> Weights:
        after = moment_after(forward, context)
        x = carried(forward, context)

        def future(part: slice, _: Batch) -> Arrays:
            return {"": log_future(part_of(x, part), part_of(later, part), self.subsample, self._link, after)}

        log_weights = forward.weights.log + context.share.map(future, context.randomness)[""]
        return _checked_weights(log_weights, forward.t, context)

    def _backward_cloud(self, forward: Cloud, later: Arrays | None, context: Context) -> tuple[Arrays, Weights]:
        """The backward filter at the forward cloud's step, from draws of it at the next."""
        moment = context.series.moment(forward.t)
        after = moment if later is None else moment_after(forward, context)
        dynamics = lenient(context.dynamics, moment)
        prior = self._prior(forward, context)
        # Of the hidden arrays only the last observation is read, and it is the same for all particles.
        hidden = carried(forward, context)

        def move(part: slice, batch: Batch) -> Arrays:
            partners = None if later is None else part_of(later, part)
            proposal = self._proposal(partners, after, context) if partners else None
            if partners and proposal:
                x, log_prior, log_drawn = backward_filter.defensive_mixture(proposal, prior, batch, moment.t)
                x = part_of(hidden, part) | x
                log_link = self._link.log_density(partners, x, after)
                log_weights = log_prior - log_drawn + log_link - partners[LOG_PRIOR]
            else:
                x = part_of(hidden, part) | prior.sample(batch, moment.t)
                log_prior = prior.log_density(x)
                log_weights = np.zeros(batch.size)
                if partners:
                    log_weights = log_future(x, partners, self.subsample, self._link, after)
            if not self._link.has_observation:
                log_weights = log_weights + dynamics.log_likelihood(x, moment, batch)
            return x | {LOG_PRIOR: log_prior, "": log_weights}

        x = context.share.map(move, context.randomness)
        return x, _checked_weights(x.pop(""), moment.t, context)

    def _prior(self, forward: Cloud, context: Context) -> Density:
        if self.prior is not None:
            moment = context.series.moment(forward.t)
            return UserDensity("prior", self.prior, lenient(context.dynamics, moment), moment)
        before = past_cloud(forward.t - 1, context)[0]
        arrays, weights = context.proposal.prior(before, forward, moment_after(before, context), context)
        signature = context.dynamics.signature
        enough = weights.ess >= 10 * sum(each.width for each in signature.components.values())
        x = {name: arrays[name] for name in signature.components}
        return FittedPrior(x, weights if enough else context.equal, signature.angles)

    def _proposal(self, later: Arrays, after: Moment, context: Context) -> Density | None:
        dynamics = lenient(context.dynamics, after)
        if self.proposal is not None:
            return UserDensity("proposal", self.proposal, dynamics, after, later)
        equation = dynamics.structure.backward
        return BackwardProposal(dynamics, after, later) if equation and not equation.why_no_density() else None


def _checked_weights(log_weights: np.ndarray, t: int, context: Context) -> Weights:
    weights = weigh(nan_as_zero_weight(log_weights), context.share)
    if not weights.total:
        raise UnsupportedError(
            f"In the two-filter smoother, no particle at {context.series.moment(t)} fits the data from there on: "
            f"it needs more particles or a larger subsample=. {_INSTEAD}"
        )
    return weights


def _check_series(context: Context) -> None:
    """Refuses data at which the model has no transition density, though it has one elsewhere."""
    series = context.series
    dynamics = context.dynamics
    model = type(dynamics.model).__name__
    gaps = np.flatnonzero(series.present < series.values.shape[1])
    if "previous_y" in dynamics.signature.uses and len(gaps):
        raise UnsupportedError(
            f"{model} reads step.previous_y, and the two-filter smoother cannot go back over the values that are "
            f"drawn for the gap at {series.moment(int(gaps[0]) + 1)}. {_INSTEAD}"
        )
    repeated = np.flatnonzero(np.diff(series.times, prepend=series.t0) == 0)
    if len(repeated):
        moment = series.moment(int(repeated[0]) + 1)
        batch = Batch(context.randomness, 0, _PROBE)
        x = dynamics.initial(series.moment(0), batch)
        link = lenient(dynamics, moment).link
        if not np.isfinite(link.log_density(dynamics.transition(x, moment, batch), x, moment)).any():
            raise UnsupportedError(
                f"No time passes at {moment}, and there {model}.transition has no density, which the two-filter "
                f"smoother needs. {_INSTEAD}"
            )
