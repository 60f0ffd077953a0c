"""The regularised particle filter (Musso, Oudjane and Le Gland, 2001)."""

from __future__ import annotations

import math

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context
from smcframe.engine.method import Analysis
from smcframe.engine.summaries import moments
from smcframe.errors import OptionError, UnsupportedError
from smcframe.executors.cores import library_threads
from smcframe.methods.base import Weighted, stacked, unstacked
from smcframe.model.rng import Batch
from smcframe.model.signature import Component
from smcframe.support.validation import is_number

_WIDEST = 200
"""A wider state is jittered row by row, since its covariance would be costly and mostly noise."""


def _bandwidth(given: float) -> float:
    if not (is_number(given) and 0 < given < math.inf):
        raise OptionError(f"bandwidth is {given!r}: give a positive number, where 1 is the usual rule.")
    return float(given)


@attrs.frozen(kw_only=True)
class Regularised(Weighted):
    """A particle filter that jitters the copies which resampling makes. It suits models with little system noise.

    For m particles of d numbers with the weighted covariance C, the jitter is N(0, h² C), where h is `bandwidth` times
    Silverman's (4 / (m (d + 2)))^(1 / (d + 4)). Whole numbers are left as they are.
    """

    bandwidth: float = attrs.field(default=1.0, converter=_bandwidth)
    approximation = "the jitter adds noise that the model does not have"

    def prepare(self, context: Context) -> Regularised:
        if not _continuous(context):
            raise UnsupportedError("The state has only whole numbers, which cannot be jittered: leave the method out.")
        return self

    def renew(self, cloud: Cloud, moment: Moment, context: Context) -> Analysis | None:
        if not self.is_due(cloud, context):
            return None
        share, forms = context.share, _continuous(context)
        lineage = context.resampler.select(cloud.arrays, cloud.weights, moment.t, context)
        x = lineage.take(cloud.arrays)
        is_copy = np.bincount(share.whole(lineage.ancestors))[lineage.ancestors] > 1
        root = _root(stacked([cloud.arrays], forms)[:, 0], cloud)
        root *= self.bandwidth * (4 / (share.total * (len(root) + 2))) ** (1 / (len(root) + 4))

        def jittered(own: Arrays, at: Moment, batch: Batch) -> Arrays:
            normals = batch.noise("jitter", at.t).normal((len(root),)) * own["is_copy"]
            return {"": own["rows"] + (root[:, None] * normals if root.ndim == 1 else root @ normals)}

        with library_threads(1):
            rows = context.map(jittered, {"rows": stacked([x], forms)[:, 0], "is_copy": is_copy}, moment)[""]
        new = x | unstacked(rows[:, None], forms)[0]
        return Analysis(new, mix=lambda states: [lineage.take(each) for each in states], lineage=lineage)


def _continuous(context: Context) -> dict[str, Component]:
    return {name: form for name, form in context.dynamics.signature.components.items() if not form.integer}


def _root(rows: np.ndarray, cloud: Cloud) -> np.ndarray:
    """A root of the weighted covariance, which may be singular; or for a wide state, the deviations."""
    if len(rows) > _WIDEST:
        return np.sqrt(moments.mean_and_variance(rows, cloud.weights)[1])
    covariance = moments.covariance(rows, cloud.weights)
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    scales = np.where(deviations > 0, deviations, 1.0)
    with library_threads(1):
        values, vectors = np.linalg.eigh(covariance / scales / scales[:, None])
    return deviations[:, None] * vectors * np.sqrt(np.maximum(values, 0))
