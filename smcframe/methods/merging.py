"""The merging particle filter (Nakano, Ueno and Higuchi, 2007)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs

from smcframe.data.moment import Moment
from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context
from smcframe.engine.method import Analysis
from smcframe.methods.base import Weighted, refuse_integers
from smcframe.smoothers.particles import with_stream

_SECOND, _THIRD = (math.sqrt(13) + 1) / 8, -(math.sqrt(13) - 1) / 8


def merged(draws: Sequence[Arrays]) -> Arrays:
    """3/4 of the first, and the shares of the others for which both the sum and the sum of squares are 1."""
    first, second, third = draws
    return {name: x + _SECOND * (second[name] - x) + _THIRD * (third[name] - x) for name, x in first.items()}


@attrs.frozen(kw_only=True)
class Merging(Weighted):
    """A particle filter that makes each new particle from three resampled ones, so that no two are the same.

    The weighted sum keeps the mean and the covariance. It fills the gaps between modes, and may leave a bounded range.
    """

    approximation = "merging keeps only the mean and the covariance of the particles"

    def prepare(self, context: Context) -> Merging:
        refuse_integers(self, context, '.method("regularised")')
        return self

    def renew(self, cloud: Cloud, moment: Moment, context: Context) -> Analysis | None:
        if not self.is_due(cloud, context):
            return None
        share = context.share
        lineages = [context.resampler.select(cloud.arrays, cloud.weights, moment.t, context)]
        for turn in (1, 2):
            own = with_stream(context, "merging", turn)
            ancestors = share.whole(context.resampler.select(cloud.arrays, cloud.weights, moment.t, own).ancestors)
            # Resamplers give their ancestors in order, so unshuffled, a particle would merge with itself.
            shuffled = own.randomness.generator("shuffle", moment.t).permutation(ancestors)
            lineages.append(Lineage.of(share.own(shuffled), share))

        def mix(states: list[Arrays]) -> list[Arrays]:
            return [merged([lineage.take(x) for lineage in lineages]) for x in states]

        return Analysis(mix([cloud.arrays])[0], mix=mix, lineage=lineages[0])
