"""The ensemble smoother (Evensen and van Leeuwen, 2000)."""

from __future__ import annotations

import attrs

from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.interfaces import Context, Estimate, Memory, Smoother
from smcframe.engine.method import AnalysedCloud
from smcframe.engine.summaries.circular import on_one_turn
from smcframe.errors import UnsupportedError
from smcframe.smoothers.particles import carried, sample_of, strip_prefix, with_prefix


@attrs.frozen
class EnsembleSmoother(Smoother):
    """Keeps the members of the last `lag` steps, and mixes them as each analysis mixes the present ones."""

    lag: int

    def footprint(self, context: Context) -> float:
        width = sum(form.width for form in context.dynamics.signature.carried.values())
        return 4 * min(self.lag, len(context.series) + 1) * width

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        x = on_one_turn(carried(cloud, context), context.dynamics.signature.angles, cloud.weights)
        return with_prefix(x, "0") if self.lag else {}

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, Estimate | None]:
        if not isinstance(cloud, AnalysedCloud):
            raise UnsupportedError("A stored history does not hold a method's analyses: run again with the smoother.")
        if not self.lag:
            return {}, Estimate(cloud.t, sample)
        steps = range(max(cloud.t - self.lag, 0), cloud.t)
        window = [strip_prefix(memory, str(t)) for t in steps]
        for mix in cloud.mixes:
            window = mix(window)
        states = dict(zip(steps, window, strict=True)) | {cloud.t: carried(cloud, context)}
        estimate = None
        if (done := cloud.t - self.lag) >= 0:
            estimate = Estimate(done, sample_of(states.pop(done), cloud.weights, done, context))
        return {key: a for t, x in states.items() for key, a in with_prefix(x, str(t)).items()}, estimate

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        if t <= cloud.t - self.lag:
            return memory, None
        return memory, Estimate(t, sample_of(strip_prefix(memory, str(t)), cloud.weights, t, context))
