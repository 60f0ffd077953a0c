"""Many steps of the plain filter in one call, for when nothing wants to see the steps between.

This is the engine's step once more, made of the same kernels, and its tests hold it to the same bits. It stops
before a step that goes wrong, which the engine then takes singly.
"""

from __future__ import annotations

import math

import numpy as np

from smcframe.compiler.driver import advance
from smcframe.compiler.dynamics import CompiledDynamics
from smcframe.compiler.program import gaps
from smcframe.compiler.skeleton import Layout
from smcframe.engine.cloud import Cloud
from smcframe.engine.context import Context, Stride
from smcframe.engine.lineage import Lineage
from smcframe.engine.weights import Weights
from smcframe.kernels.jit import kernel
from smcframe.kernels.resampling import Comb, fill_ancestors, shared_uniform
from smcframe.kernels.weighing import exponentiate, maximum
from smcframe.proposals.system_noise import SystemNoise
from smcframe.resamplers.ordered import Deterministic, Stratified, Systematic

PRESENT = Layout.PRESENT
RANDOM_OFFSET = 2.0
# Python sees a signal, a checkpoint's clock or a budget only between calls, so one call moves about this many
# numbers: a few hundredths of a second. It takes a few steps even so, to repay setting up its arrays.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 20_000_000, 8, 20_000


def stride(dynamics: CompiledDynamics, cloud: Cloud, stop: int, context: Context) -> Stride | None:
    share, offset, program = context.share, _offset(context), dynamics.program
    old = dynamics.readable(cloud.arrays, share.size)
    if offset is None or old is None or len(old) != len(cloud.arrays):
        return None
    inputs = _inputs(dynamics, cloud.t, stop, context)
    if inputs is None:
        return None
    banks = [dynamics.empty(share.size) for _ in range(2)]
    rows = np.stack([dynamics.addresses(arrays) for arrays in (*banks, old)])
    logs, values = [np.empty(share.size) for _ in range(2)], cloud.weights.values.copy()
    integers, ancestors = cloud.weights.integers.copy(), np.empty(share.size, np.int64)
    records, weights = np.zeros((4, len(inputs))), cloud.weights
    done, total = _steps(
        (program.whole, program.sizes, inputs, dynamics.keys(context.randomness), rows),
        (context.randomness.key("resample"), offset, float(context.threshold), share.scale, share.block),
        (logs[0], logs[1], weights.log.ctypes.data, weights.log_mean, weights.ess),
        (values, integers, ancestors),
        records,
    )
    if not done:
        return None
    log_means, ess, distinct, increments = records[:, :done]
    last = (done - 1) % 2
    weights = Weights(share, logs[last], values, total, log_means.item(-1), ess.item(-1), integers)
    lineage = Lineage(share, ancestors, None, int(distinct[-1])) if distinct[-1] and done == len(inputs) else None
    return Stride(Cloud(cloud.t + done, banks[last], weights, lineage), increments)


def _offset(context: Context) -> float | None:
    """The comb's offset, or None if this filter is not the plain one on one thread."""
    share, resampler = context.share, context.resampler
    alone = share.alone and min(share.communicator.threads, share.blocks) == 1
    if not alone or context.proposal != SystemNoise() or context.dynamics.moments or resampler.sort_by:
        return None
    if type(resampler) is Deterministic:
        return resampler.offset
    return {Systematic: RANDOM_OFFSET, Stratified: -1.0}.get(type(resampler))  # type: ignore[call-overload]


def _inputs(dynamics: CompiledDynamics, t: int, stop: int, context: Context) -> np.ndarray | None:
    series, program = context.series, dynamics.program
    first, work = t - series.offset, context.share.size * len(program.layout.rows)
    stop = min(stop - series.offset, first + min(max(_WORK // work, _FEWEST_STEPS), _MOST_STEPS))
    if stop - first < 2 or not program.reads(series):
        return None
    substeps = np.ones(stop - first)
    if dynamics.max_substep is not None:
        substeps = np.maximum(np.ceil(gaps(series, first, stop) / dynamics.max_substep - 1e-9), 1)
        substeps = substeps[np.cumsum(substeps) <= _WORK / work]
    return program.all_inputs(series, first, first + len(substeps), substeps) if len(substeps) > 1 else None


@kernel
def _tree_sum(sums: np.ndarray, column: int) -> float:
    """`Share.sum`, in place: siblings first, and an odd one out joins those before it last."""
    span = 1
    while span < len(sums):
        for block in range(0, len(sums) - span, 2 * span):
            sums[block, column] += sums[block + span, column]
        span *= 2
    return sums[0, column]


@kernel
def _steps(model: tuple, settings: tuple, logs: tuple, arrays: tuple, records: np.ndarray) -> tuple[int, float]:
    """Gives the steps done and the last sum of the weights. `rows` has two banks that take turns, then the start."""
    stages, sizes, inputs, keys, rows = model
    key, offset, threshold, scale, block = settings
    even, odd, before, log_mean, ess = logs
    values, integers, ancestors = arrays
    size, source, total, zero = len(values), 2, 0.0, np.int64(0)
    sums = np.empty((len(integers), 2))
    for step in range(len(inputs)):
        t, log = inputs[step, 0], odd if step % 2 else even
        picks, carried, shift = zero, np.int64(before), -log_mean
        if (threshold >= 1 and t > 1) or ess < threshold * size:
            whole = 0
            for each in integers:
                whole += each
            comb = Comb(scale, whole, size, 1, shared_uniform(key, t) if offset == RANDOM_OFFSET else offset, key, t)
            records[2, step] = fill_ancestors(comb, values, zero, zero, zero, ancestors)
            picks, carried = np.int64(ancestors.ctypes.data), zero
        sound = advance(
            stages, sizes, inputs[step], keys, rows[source], rows[step % 2], picks, carried, shift,
            np.int64(log.ctypes.data), zero, zero, size,
        )  # fmt: skip
        top = maximum(log, zero, size) if sound else -math.inf
        if top == -math.inf:
            return step, total
        exponentiate(log, top, scale, block, values, sums, integers, zero, size)
        total = _tree_sum(sums, zero)
        log_mean, ess = top + math.log(total / size), total * total / _tree_sum(sums, zero + 1)
        records[0, step], records[1, step] = log_mean, ess
        records[3, step] = log_mean if inputs[step, PRESENT] or abs(log_mean) >= 1e-12 else 0.0
        source, before = step % 2, np.int64(log.ctypes.data)
    return len(inputs), total
