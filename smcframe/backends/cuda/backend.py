"""The engine's use of a compiled model on a card."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu.backend import CpuBackend
from smcframe.backends.cpu.dynamics import CompiledDynamics
from smcframe.backends.cpu.loop_codegen import INCREMENT
from smcframe.backends.cpu.steps import Steps
from smcframe.backends.cpu.structs import Packed
from smcframe.backends.cuda import loop
from smcframe.backends.cuda.clouds import CardCloud
from smcframe.backends.cuda.device import Buffer, Device
from smcframe.backends.cuda.fixed_lag import CardLag
from smcframe.backends.cuda.launch import Filters, Kernel, Scratch
from smcframe.backends.cuda.lines import places_from
from smcframe.backends.cuda.loop import Loop
from smcframe.backends.cuda.tables import Programs
from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context, Many, Memory, Needs, Smoother, Stages
from smcframe.engine.signals import abandon_if_late
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Key
from smcframe.errors import DeviceError
from smcframe.graph.nodes import Untraceable
from smcframe.graph.recorder import Routine
from smcframe.kernels.schemes import GRID
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, hashed_keys
from smcframe.model.signature import Component
from smcframe.smoothers.fixed_lag import FixedLag
from smcframe.support.interrupts import check_cancelled


class CudaBackend(CpuBackend):
    """Takes the filter's steps on a card.

    The CPU's code stays beside it. That is what is compared with the Python model, works out the values that all
    particles share, and takes a step again that went wrong, so that an error reads the same on both.
    """

    name = "cuda"
    filters_at_once = 2048

    def __init__(self, dynamics: CompiledDynamics, device: Device) -> None:
        super().__init__(dynamics)
        self._scratch, self._rows = Scratch(device), len(dynamics.code.layout.rows)
        self._kernels: dict[tuple[object, ...], Kernel | None] = {}
        self._card_loops: dict[tuple[bool, int], Loop] = {}

    def compile_parts(self, stages: Stages | None, context: Context) -> None:
        self.why_no_loop = self._lacks(stages, context)
        if self.why_no_loop is None:
            super().compile_parts(stages, context)

    def adapt(self, smoother: Smoother) -> Smoother:
        if type(smoother) is not FixedLag:
            raise DeviceError(
                f'The smoother {type(smoother).__name__} does not run on a GPU: use "fixed-lag", or .device("cpu").'
            )
        return CardLag(smoother.lag) if smoother.lag else smoother

    def host_numbers(self, width: float) -> float:
        return 0

    def summarises(self, options: Summaries) -> bool:
        return (
            super().summarises(options) and self._programs(None, self.dynamics.code.whole, self._deriving) is not None
        )

    def first_cloud(self, context: Context) -> Cloud | None:
        starting, share = self.dynamics.starting(), context.share
        kernel = self._kernel(starting, None) if starting else None
        if kernel is None:
            return None
        cloud = Buffer(kernel.device, (self._rows + 1) * share.size)
        if kernel.run(loop.one_filter(loop.no_inputs(context), context), context, last=cloud).done[0] < 0:
            return None
        return CardCloud.of(0, cloud, places_from(0, self.dynamics.signature.carried), share)

    def run_steps(self, cloud: Cloud, memory: Memory, stop: int, needs: Needs, context: Context) -> Steps | None:
        if not self.dynamics.code.reads(context.series):
            return None
        options, keeps, lag = needs
        if (key := (options is None, lag)) not in self._card_loops:
            kernel = self._kernel(None, self.dynamics.code.whole, self._deriving if options else (), bool(options))
            assert kernel
            self._card_loops[key] = Loop(kernel, context, options, lag)
        return self._card_loops[key].run(cloud, memory, stop, keeps, context)

    def run_many(self, many: Many, context: Context) -> tuple[np.ndarray, np.ndarray | None] | None:
        code, series, size = self.dynamics.code, context.series, context.share.size
        starting = self.dynamics.starting() if many.clouds is None else None
        kernel = self._kernel(starting, code.whole) if starting or many.clouds is not None else None
        stop = len(series) if many.stop is None else many.stop
        if kernel is None or self.why_no_loop or stop <= many.t:
            return None
        inputs = code.all_inputs(series, many.t, stop)
        if inputs[:, Layout.SUBSTEPS].sum() > loop.MOST_SUBSTEPS:
            return None
        purposes, count = list(code.layout.purposes), len(many.streams)
        keys = np.array([hashed_keys(many.seed, stream, purposes) for stream in many.streams], np.int64)
        filters = Filters(np.array(many.thetas, np.float64), keys, loop.start_inputs(context), inputs)
        first = None if many.clouds is None else Buffer.of(kernel.device, many.clouds)
        last = None if many.stop is None else Buffer(kernel.device, count * (self._rows + 1) * size)
        found = kernel.run(filters, context, records=last is not None, check=_check, first=first, last=last)
        if last is None:
            return np.where(found.done == len(inputs), found.log_likelihoods, np.nan), None
        increments = np.where(np.arange(len(inputs)) < found.done[:, None], found.records[..., INCREMENT], np.nan)
        return increments, last.read(0, count, self._rows + 1, size)

    def forecast(self, cloud: Cloud, options: Summaries, context: Context) -> dict[Key, np.ndarray] | None:
        outputs = {name: Component(each.rows) for name, each in self.dynamics.signature.outputs.items()}
        code = self.dynamics.compile(Routine("observation", _observe, outputs)) if self.summarises(options) else ""
        observing = None if isinstance(code, str) else next(filter(None, code.programs.values()), None)
        kernel = observing and self._kernel(None, self.dynamics.code.whole, [*self._deriving, observing], True)
        if not kernel:
            return None
        onward, parts = Loop(kernel, context, options, observed=outputs), []
        while cloud.t < (stop := context.series.offset + len(context.series)):
            if (steps := onward.run(cloud, {}, stop, False, context)) is None:
                return None
            parts.append(steps.layout.columns(steps.records))
            cloud = steps.last
        return {key: np.concatenate([part[key] for part in parts]) for key in onward.summarised}

    def nanoseconds(self, context: Context) -> float:
        return super().nanoseconds(context) / loop.SPEED_UP

    @property
    def _deriving(self) -> list[Packed]:
        return [self.dynamics.deriving] if self.dynamics.signature.derived and self.dynamics.deriving else []

    def _lacks(self, stages: Stages | None, context: Context) -> str | None:
        """What the card cannot do of this filter, and what it can do instead."""
        proposal, resampler, series = context.proposal, context.resampler, context.series
        if stages is None or stages.functions or not proposal._is_blind:
            return f"the card moves particles by the bootstrap proposal alone, and not by {type(proposal).__name__}"
        if resampler.scheme is None or resampler.scheme[0] != GRID or resampler.sort_by is not None:
            return (
                f"the card has the systematic, stratified and deterministic resamplers, unsorted, and not {resampler}"
            )
        if self.dynamics.moments:
            return "the model reads step.moments"
        try:
            programs = Programs(self._rows, None, self.dynamics.code.whole)
        except Untraceable as error:
            return f"the model compiles for the CPU, but {error}"
        if programs.lacking and np.any((series.present > 0) & (series.present < programs.columns)):
            return "the model's density of a row that is partly missing does not compile"
        return None

    def _programs(self, start: Packed | None, step: Packed | None, extras: Sequence[Packed]) -> Programs | None:
        with contextlib.suppress(Untraceable):
            return Programs(self._rows, start, step, extras)
        return None

    def _kernel(
        self, start: Packed | None, step: Packed | None, extras: Sequence[Packed] = (), summarises: bool = False
    ) -> Kernel | None:
        """None if x0 or the extras call something that the card does not have. The host then works those out."""
        if (key := (start, step, *extras, summarises)) not in self._kernels:
            programs = self._programs(start, step, extras)
            self._kernels[key] = Kernel(self._scratch, programs, summarises) if programs else None
        return self._kernels[key]


def _observe(x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics) -> Arrays:
    return dynamics.observe(x, moment, batch)


def _check() -> None:
    check_cancelled()
    abandon_if_late()
