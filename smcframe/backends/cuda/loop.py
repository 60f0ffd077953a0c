"""One filter on the card: from a state, through the steps of one launch, to the next state and its records."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu.dynamics import CompiledDynamics
from smcframe.backends.cpu.loop_codegen import DISTINCT, RESAMPLED
from smcframe.backends.cpu.steps import Format, Steps
from smcframe.backends.cuda.clouds import CardCloud, write_arrays
from smcframe.backends.cuda.device import Buffer
from smcframe.backends.cuda.fixed_lag import Window
from smcframe.backends.cuda.launch import Filters, Kernel, Outcome
from smcframe.backends.cuda.lines import Lines, Place, places_from
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context, Estimates, Memory
from smcframe.engine.summaries.options import Summaries, statistics
from smcframe.engine.table import Key
from smcframe.model.signature import Component
from smcframe.smoothers.fixed_lag import FixedLag

SPEED_UP = 200
"""A cautious guess at how many times faster than one core a card is. It sizes the launches, and changes no result."""
MOST_SUBSTEPS = 2**20
"""Those of one launch, each of which has a row in a table."""
# Python sees a checkpoint's clock, a budget and a progress bar only between launches, so each takes about this many
# nanoseconds. The other two are guesses at the time of a meeting of all threads, and of a line for each particle.
_LAUNCH, _MEETINGS, _LINE = 2e8, 2e4, 10


class CardSteps(Steps):
    """Steps of which the last cloud alone is kept, on the card."""

    __slots__ = ("smoothed",)

    def __init__(self, form: Format, t: int, records: np.ndarray, last: CardCloud) -> None:
        self._form, self.t, self.layout, self.records, self.last = form, t, form.layout, records, last
        self.smoothed: tuple[Window, Estimates] | None = None


class Loop:
    """With `observed`, the forms of the draws that the kernel's last extras give, its summaries are a forecast's."""

    def __init__(
        self,
        kernel: Kernel,
        context: Context,
        options: Summaries | None,
        lag: int = 0,
        observed: Mapping[str, Component] | None = None,
    ) -> None:
        signature, self._kernel, self._lag = context.dynamics.signature, kernel, lag
        self._carried = places_from(0, signature.carried)
        self._rows = rows = kernel.programs.rows
        self._window_row = rows + 1 + kernel.programs.derived_rows
        self._lines: Lines | None = None
        columns: dict[Key, np.ndarray] = {}
        if options:
            every = self._carried | places_from(rows + 1, signature.derived)
            chosen = {name: every[name] for name in context.summarised}
            self._forms = {name: place.form for name, place in chosen.items()}
            self._probabilities = options.quantiles
            self._followed = [row for place in chosen.values() for row in place.rows] if lag else []
            self._lines = lines = Lines(options.quantiles, self._followed, lag)
            stages = {stage: chosen for stage in ("predicted", "filtered") if getattr(options, stage)}
            if observed is not None:
                first = self._window_row - sum(form.width for form in observed.values())
                stages = {"states": chosen, "observations": places_from(first, observed)}
            for stage, places in stages.items():
                for name, place in places.items():
                    columns |= statistics(stage, name, lines.add(place, stage == "predicted"))
            self._smoothed = {name: lines.add(place, earliest=lag) for name, place in self._past(lag).items() if lag}
        self.summarised = list(columns)
        self._format = Format.of(signature, context.share, columns, self._lines.record_width if self._lines else 0)

    def run(self, cloud: Cloud, memory: Memory, stop: int, keeps: bool, context: Context) -> Steps | None:
        """As many steps up to `stop` as suit one launch, or None if the very next goes wrong."""
        t, size, device = cloud.t, context.share.size, self._kernel.device
        inputs = self._inputs(t, t + 1 if keeps else stop, context)
        if not len(inputs):
            return None
        first, ancestors = self._on_card(cloud, memory, context), Buffer(device, size) if keeps else None
        last = Buffer(device, self._cloud_rows * size)
        while len(inputs):  # a step that goes wrong spoils the cloud, so those before it are taken again
            found = self._launch(inputs, context, self._lines, first=first, last=last, ancestors=ancestors)
            if found.done[0] == len(inputs):
                new, records = CardCloud.of(t + len(inputs), last, self._carried, context.share), found.records[0]
                return self._whole(new, records, ancestors) if ancestors else self._brief(t, new, records)
            inputs = inputs[: max(found.done[0], 0)]
        return None

    @property
    def _cloud_rows(self) -> int:
        return self._window_row + (self._lines.window if self._lines else 0)

    def _inputs(self, t: int, stop: int, context: Context) -> np.ndarray:
        code, series, size = _compiled(context).code, context.series, context.share.size
        lines = self._lines.counts()["line_count"] + self._lines.window / 4 if self._lines else 0
        fixed = _MEETINGS * (1 + 4 * lines) + size * _LINE * lines / SPEED_UP
        stop = min(stop, t + max(int(_LAUNCH / fixed), 1))
        inputs = code.all_inputs(series, t - series.offset, stop - series.offset)
        substeps = np.cumsum(inputs[:, Layout.SUBSTEPS])
        spent = substeps * (size * code.whole.fields.nanoseconds / SPEED_UP) + fixed * np.arange(len(inputs))
        return inputs[(substeps <= MOST_SUBSTEPS) & (spent - spent[0] <= _LAUNCH)]

    def _launch(self, inputs: np.ndarray, context: Context, lines: Lines | None, **clouds: Any) -> Outcome:
        return self._kernel.run(one_filter(inputs, context), context, lines=lines, records=True, **clouds)

    def _on_card(self, cloud: Cloud, memory: Memory, context: Context) -> Buffer:
        size, has_window = context.share.size, isinstance(memory, Window) and memory.cloud is cloud
        if (
            isinstance(cloud, CardCloud)
            and cloud.buffer.device is self._kernel.device
            and (has_window or not self._lag)
        ):
            return cloud.buffer
        buffer = Buffer(self._kernel.device, size * (self._cloud_rows if self._lag else self._rows + 1))
        write_arrays(buffer, cloud.arrays, self._carried)
        buffer.write(self._rows * size, cloud.weights.log)
        window = FixedLag(self._lag).turn(memory, cloud, context)
        for age in range(min(self._lag, cloud.t + 1)):
            values = {name: window["values", str(cloud.t - age), name] for name in self._forms}
            write_arrays(buffer, values, self._past(age))
        return buffer

    def _past(self, age: int) -> dict[str, Place]:
        """Where the window has the values from so many steps ago."""
        return places_from(self._window_row + (self._lag - age) * len(self._followed), self._forms)

    def _brief(self, t: int, cloud: CardCloud, records: np.ndarray) -> CardSteps:
        steps = CardSteps(self._format, t, records, cloud)
        if lag := self._lag:
            window, times = Window(cloud, lag, self._past, self._tables), range(max(t + 1 - lag, 0), cloud.t + 1 - lag)
            later = records[len(records) - len(times) :]
            steps.smoothed = (
                window,
                window.estimates(times, {name: later[:, at] for name, at in self._smoothed.items()}),
            )
        return steps

    def _whole(self, cloud: CardCloud, records: np.ndarray, ancestors: Buffer) -> Steps:
        """One step with all of its cloud on the host, as the CPU's loop would have left it."""
        steps, weights, size = Steps(self._format, cloud.t - 1, 1, keeps=True), cloud.weights, ancestors.words
        chosen = ancestors.read(0, size) if records[0, RESAMPLED] else np.zeros(size)
        parts = cloud.buffer.read(0, (self._rows + 1) * size), weights.values, chosen, weights.integers.view(np.float64)
        np.concatenate(parts, out=steps.words[0])
        steps.records = records
        steps.derived = (
            cloud.buffer.read((self._rows + 1) * size, 1, self._kernel.programs.derived_rows, size)
            if self._lines
            else None
        )
        records[0, DISTINCT] = 1 + np.count_nonzero(np.diff(chosen.view(np.int64)))
        steps.finish()
        return steps

    def _tables(self, cloud: CardCloud, times: range, context: Context) -> Arrays:
        """The summaries of some steps of a cloud's window, by a launch that takes no step."""
        lines = Lines(self._probabilities, self._followed, self._lag)
        columns = {name: [lines.add(self._past(cloud.t - t)[name]) for t in times] for name in self._forms}
        record = self._launch(no_inputs(context), context, lines, first=cloud.buffer).records[0, 0]
        return {name: record[np.array(at)] for name, at in columns.items()}


def one_filter(inputs: np.ndarray, context: Context) -> Filters:
    dynamics = _compiled(context)
    return Filters(dynamics.theta[None], dynamics.code.keys(context.randomness)[None], start_inputs(context), inputs)


def start_inputs(context: Context) -> np.ndarray:
    found = _compiled(context).code.inputs(context.series.moment(0), 1)
    assert found is not None
    return found


def no_inputs(context: Context) -> np.ndarray:
    return np.empty((0, _compiled(context).code.layout.width), np.int64)


def _compiled(context: Context) -> CompiledDynamics:
    assert isinstance(context.dynamics, CompiledDynamics)
    return context.dynamics
