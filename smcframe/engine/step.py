"""One step of the filter: look ahead, resample, move, weigh."""

from __future__ import annotations

import math

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud, Parents, Source
from smcframe.engine.interfaces import Context
from smcframe.engine.method import Method
from smcframe.engine.summaries.moments import mean_and_variance
from smcframe.engine.weights import Weights, equal_weights, weigh
from smcframe.errors import ImpossibleObservationError
from smcframe.kernels.lazy import whole_cloud


def first_cloud(context: Context) -> Cloud:
    """x0."""
    if context.backend and (cloud := context.backend.first_cloud(context)):
        return cloud
    moment, proposal = context.series.moment(0), context.proposal
    arrays = context.share.map(lambda _, batch: proposal.initial(moment, batch, context), context.randomness)
    return Cloud(0, arrays, equal_weights(context.share))


def next_cloud(cloud: Cloud, moment: Moment, context: Context) -> tuple[Cloud, float]:
    """The cloud after the observation y at `moment`, and the log-likelihood of that observation.

    A cloud of m particles has arrays of shape `(m,)` or `(d, m)`, and normalised weights W. Particle i gets an ancestor
    a, drawn with a chance proportional to W[a] r[a], where r is the proposal's look-ahead, or 1. It then moves from
    x[a] to x' by the proposal q, and has the weight

        w[i] = f(x' | x[a]) g(y | x') / q(x' | x[a], y) * sum(W r) / r[a],

    where f and g are the model's transition and observation densities. If the step does not resample, a is i, and the
    last factor is m W[i]. Either way the mean of w estimates p(y | the earlier data) without bias.

    A `Method` takes a step of its own instead.
    """
    show_moments(cloud, moment, context)
    if isinstance(context.proposal, Method):
        new: Cloud = context.proposal.step(cloud, moment, context)
    else:
        parents = _choose(cloud, moment, context)
        new = Cloud(moment.t, *context.proposal.propagate(parents, moment, context), parents.lineage)
    increment = new.weights.log_mean
    if increment == -math.inf:
        raise _impossible(moment, context)
    if not moment.present and abs(increment) < 1e-12:
        increment = 0.0  # rounding alone
    return new, increment


def _choose(cloud: Cloud, moment: Moment, context: Context) -> Parents:
    """Resamples if the weights, tilted toward the coming observation, call for it."""
    share, weights, threshold = context.share, cloud.weights, context.threshold
    auxiliary = context.proposal.look_ahead(cloud, moment, context)
    selecting = weights if auxiliary is None else weigh(weights.log + auxiliary, share)
    # x0's equal weights would gain nothing but noise.
    every_step = threshold >= 1 and (cloud.t > 0 or auxiliary is not None)
    if not (selecting.total and (every_step or selecting.ess < threshold * share.total)):
        return Parents([Source(slice(0, share.size), cloud.arrays)], weights.log, -weights.log_mean, None)
    lineage = context.resampler.select(cloud.arrays, selecting, moment.t, context)
    if ancestor := context.function_of(context.proposal, "ancestor"):
        lineage = _pinned(
            lineage, weigh(weights.log + context.scores(ancestor, cloud.arrays, moment), share), moment, context
        )
    carried = None if auxiliary is None else -lineage.take({"": auxiliary})[""]
    return Parents(_sources(cloud.arrays, lineage), carried, selecting.log_mean - weights.log_mean, lineage)


def _pinned(lineage: Lineage, chances: Weights, moment: Moment, context: Context) -> Lineage:
    """The same ancestors, but for particle 0's, which is drawn by `chances`."""
    share = context.share
    ancestors = share.whole(lineage.ancestors).copy()
    whole_cloud.pin(share.whole(chances.values), context.randomness.key("resample"), moment.t, ancestors)
    return attrs.evolve(Lineage.of(share.own(ancestors), share), fertile=lineage.fertile)


def _sources(arrays: Arrays, lineage: Lineage) -> list[Source]:
    """Only the parents that come from other workers are copied, if the ancestors are in order."""
    everywhere, route = slice(0, lineage.share.size), lineage.route
    if route is None:
        return [Source(everywhere, arrays, lineage.ancestors)]
    if not isinstance(route.own, slice):
        return [Source(everywhere, lineage.take(arrays))]
    sources = [Source(places, arrived, None, places.start) for places, arrived in lineage.arrivals(arrays)]
    sources.append(Source(route.own, arrays, lineage.ancestors, lineage.share.start))
    return sorted((each for each in sources if each.places.start < each.places.stop), key=lambda s: s.places.start)


def show_moments(cloud: Cloud, moment: Moment, context: Context) -> None:
    """Gives the step at `moment` the means and variances that the model reads, from the cloud before it."""
    if context.dynamics.moments:
        moment.moments = {name: _moments(cloud, name) for name in context.dynamics.moments}


def _moments(cloud: Cloud, name: str) -> tuple[float | np.ndarray, ...]:
    values = cloud.arrays[name]
    found = mean_and_variance(values, cloud.weights)
    return tuple(each.item() if values.ndim == 1 else each.reshape(*values.shape[:-1], 1) for each in found)


def _impossible(moment: Moment, context: Context) -> ImpossibleObservationError:
    shown = ", ".join(f"{value:g}" for value in moment.y[:8])
    counts = [moment.y[each.columns] for each in context.dynamics.signature.outputs.values() if each.discrete]
    remedy = (
        "the model observes counts, so give whole numbers, 0 or more"
        if any(np.any((each < 0) | (each % 1 > 0)) for each in counts)
        else "check the value (NaN marks it as missing), give the noise heavier tails, or use more particles"
    )
    error = ImpossibleObservationError(
        f"{type(context.dynamics.model).__name__} gives the observation at {moment}, {shown}, probability zero "
        f"for all {context.share.total} particles: {remedy}. The error's .result holds the steps before."
    )
    error.step = moment.t
    return error
