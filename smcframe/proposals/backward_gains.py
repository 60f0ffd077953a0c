"""How the linear part at one step depends on that at a later one, along a particle's line of descent.

The filter holds a particle's linear part as mean + root z, where z is standard normal given the data so far. Its
orthogonal update also gives the z before as shift + slope z + spread w, where no later data tell anything about
the standard normal w. Chaining these *links* is the Rauch-Tung-Striebel smoother, with no matrix to invert.

Links are plain arrays under hidden names, so that they are resampled and checkpointed like any others.
"""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud, Sample
from smcframe.engine.interfaces import Context
from smcframe.engine.step import show_moments
from smcframe.engine.weights import Weights
from smcframe.model.rng import Batch
from smcframe.proposals import gaussian_algebra as algebra
from smcframe.proposals.kalman_state import ROOT, LinearPart

SHIFT, SLOPE, SPREAD, ANCESTORS = LINK = ("~link.shift", "~link.slope", "~link.spread", "~link.ancestors")
"""`ANCESTORS` numbers the particles at the earlier step. An empty link leads from a step to itself."""

OWN_SPREAD = "~spread"
"""In a step's arrays, once they are in terms of a later z: the root of the part that z does not explain."""


@attrs.frozen(eq=False)
class Links:
    part: LinearPart
    context: Context

    def into(self, cloud: Cloud, before: Arrays, weights: Weights | None) -> Arrays:
        """The link back from a cloud, by taking its step again. A filter that does not smooth never pays for it."""
        context, size = self.context, self.part.form.size
        moment = context.series.moment(cloud.t)
        if weights is not None:
            show_moments(Cloud(cloud.t - 1, before, weights), moment, context)

        def link(x: Arrays, moment: Moment, batch: Batch) -> Arrays:
            found = self.part.update(x, moment, batch, look_back=True)[1]
            return {SHIFT: found.back_shift, SLOPE: found.back[:, :size], SPREAD: found.back[:, size:]}

        if cloud.lineage is None:
            own = np.arange(context.share.start, context.share.start + context.share.size)
            return context.map(link, before, moment) | {ANCESTORS: own}
        return context.map(link, cloud.lineage.take(before), moment) | {ANCESTORS: cloud.lineage.ancestors}

    def chained(self, earlier: Arrays, later: Arrays) -> Arrays:
        """One link for two."""
        if not (earlier and later):
            return earlier or later
        earlier = self._fetched({name: earlier[name] for name in LINK}, later)

        def chain(part: slice, _: Batch) -> Arrays:
            slope = earlier[SLOPE][..., part].copy()
            return {
                SHIFT: earlier[SHIFT][..., part] + algebra.applied(slope, later[SHIFT][..., part]),
                SLOPE: algebra.product(slope, later[SLOPE][..., part]),
                SPREAD: algebra.root_of_sum(slope, later[SPREAD][..., part], earlier[SPREAD][..., part]),
            }

        return self.context.share.map(chain, self.context.randomness) | {ANCESTORS: earlier[ANCESTORS]}

    def carried(self, x: Arrays, link: Arrays) -> Arrays:
        """A step's arrays for the particles at the later end of a link, in terms of their z."""
        if not link:
            return x
        x, form = self._fetched(x, link), self.part.form

        def carry(part: slice, _: Batch) -> Arrays:
            root = x[ROOT][..., part].copy()
            means = form.pack({name: x[name][..., part] for name in form.rows})
            own = x[OWN_SPREAD][..., part] if OWN_SPREAD in x else np.empty((form.size, 0, 1))
            return form.unpack(means + algebra.applied(root, link[SHIFT][..., part])) | {
                ROOT: algebra.product(root, link[SLOPE][..., part]),
                OWN_SPREAD: algebra.root_of_sum(root, link[SPREAD][..., part], own),
            }

        return x | self.context.share.map(carry, self.context.randomness)

    def sample(self, x: Arrays, t: int, weights: Weights) -> Sample:
        """The smoothed sample at `t`, from its arrays in terms of the z of the cloud that has these weights."""
        moment = self.context.series.moment(t)
        eye = algebra.identity(self.part.form.size)

        def whole(x: Arrays, *_: object) -> Arrays:
            return {ROOT: algebra.root_of_sum(eye, x[ROOT], x[OWN_SPREAD])}

        x = x | self.context.map(whole, x, moment) if OWN_SPREAD in x else x
        return self.part.sample(x, weights, moment, self.context)

    def _fetched(self, arrays: Arrays, link: Arrays) -> Arrays:
        return Lineage.of(link[ANCESTORS], self.context.share).take(arrays)
