"""The fixed-point smoother (Kitagawa, 1996, figure 3)."""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.interfaces import Context, Estimate, Memory, Smoother
from smcframe.errors import OptionError, warn
from smcframe.result.data import ResultData
from smcframe.smoothers.particles import (
    collapsed,
    count_distinct,
    strip_prefix,
    summarised,
    summarised_width,
    with_prefix,
)
from smcframe.support.validation import as_whole

_ORIGIN = ("origin",)


@attrs.frozen
class FixedPoint(Smoother):
    """The state at step `at`, as the data arrive: the row of step n holds it given the data up to n.

    The rows before `at` are NaN. Step 0 is x0.
    """

    at: int = attrs.field(default=1, converter=as_whole("at", 0))  # type: ignore[misc]
    follows_ancestry = True

    def prepare(self, context: Context) -> Smoother:
        if 1 < len(context.series) < self.at:  # an online filter begins with a single row
            raise OptionError(self._never_reached(len(context.series)))
        return self

    def footprint(self, context: Context) -> float:
        return 2 * summarised_width(context) + 2

    def target(self, row: int, known: int) -> tuple[int, int]:
        return self.at, known

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        if cloud.t < self.at:
            return {}
        return with_prefix(summarised(sample, context), "values") | {
            _ORIGIN: np.arange(context.share.size) + context.share.start
        }

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, Estimate | None]:
        if cloud.t <= self.at:
            memory = self.start(cloud, sample, context)
        elif cloud.lineage is not None:
            memory = memory | cloud.lineage.take({_ORIGIN: memory[_ORIGIN]})
        return memory, _estimate(cloud.t, memory, cloud, context) if memory else None

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        """Gives `result.initial`, if x0 is the step that is followed."""
        return memory, _estimate(0, memory, cloud, context) if self.at == 0 and t == cloud.t else None

    def review(self, result: ResultData) -> None:
        if len(result) < self.at:
            warn(self._never_reached(len(result)))
            return
        distinct = result.diagnostics["distinct particles"][max(self.at - 1, 0) :]
        if few := int(np.count_nonzero(collapsed(distinct, result))):
            warn(
                f"The particles of step {self.at} have collapsed to {distinct[-few]} by "
                f"{result.series.moment(len(result) - few + 1)}, and to {distinct[-1]} by the end, so the rows from "
                "there on are noisy and too narrow. Read an earlier row, or use more particles."
            )

    def _never_reached(self, steps: int) -> str:
        return (
            f"The fixed-point smoother follows step {self.at}, and the data end at step {steps}: give at= a "
            "step's number, counting the first observation as 1."
        )


def _estimate(row: int, memory: Memory, cloud: Cloud, context: Context) -> Estimate:
    lineage = Lineage.of(memory[_ORIGIN], context.share)
    sample = Sample(lineage.take(strip_prefix(memory, "values")), cloud.weights)
    return Estimate(row, sample, {"distinct particles": count_distinct(lineage)})
