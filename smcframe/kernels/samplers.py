"""Gamma, Poisson, binomial and von Mises variates, each a function of its address and parameters alone.

Every kernel takes `(key, step, draw, start, *parameters, out)`. A parameter is a float, or a contiguous
float64 array as long as `out`, which must not be one of them. An invalid parameter gives NaN.

A first pass settles what it can in place, a vector at a time, and marks the rest as pending. Each later
attempt gathers the pending particles into full vectors, so a rejection never holds up its neighbours.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from smcframe.kernels import ir
from smcframe.kernels.elementary import emit_exp, emit_log, emit_log1p, emit_log_of_normal, emit_sincos_turns
from smcframe.kernels.ir import Column, Value, Variable, floor, fma, inline, polynomial, sqrt, where
from smcframe.kernels.jit import kernel
from smcframe.kernels.philox import emit_normals, emit_run, emit_uniforms, runs

_PENDING = -math.inf
# Every method accepts more often than not, so this many rejections in a row have a chance below 2^-200.
_ATTEMPTS = 200
# Below this mean, a search of the distribution function is faster than rejection.
_SEARCH_BELOW = 40.0
# The search passes all but 1e-30 of such a distribution by here, so rounding cannot keep it going.
_SEARCH_STEPS = 160.0
_SEARCH_LANES, _LANES = 32 if ir.WIDE else 16, 16
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

Address = tuple[Value, Value, Value, Value]  # key, step, draw and particle


def _search(uniform: Value, mass: Value, rise: Value, fall: Value | float) -> Value:
    """Invert a distribution on 0, 1, ... with P(0) = `mass` and P(k) / P(k - 1) = rise / k - fall."""
    builder = uniform.builder
    left, term = Variable(uniform - mass), Variable(mass.spread(uniform.lanes))
    count, k = Variable(uniform.constant(0)), Variable(uniform.lane(0).constant(0))
    with ir.loop_while(builder, lambda: (left.get() > 0.0).any() & (k.get() < _SEARCH_STEPS)):
        for _ in range(4):
            k.set(k.get() + 1.0)
            count.set(where(left.get() > 0.0, k.get(), count.get()))
            term.set(term.get() * fma(rise, 1.0 / k.get(), -fall))
            left.set(left.get() - term.get())
    # Rounding can leave the total just short of the uniform; the tiny remainder goes to 0.
    return where(left.get() > 0.0, 0.0, count.get())


def _stirling_error(x: Value) -> Value:
    """log(x!) less Stirling's formula, to 1e-11 from x = 8 on and to 5e-4 at x = 1."""
    inverse = 1.0 / x
    return inverse * polynomial(inverse * inverse, (-1 / 1680, 1 / 1260, -1 / 360, 1 / 12))


def _log_poisson(k: Value, mean: Value, excess: Value) -> tuple[Value, Value]:
    """The Poisson probability of k, as (a, b) with log P = a - log(b) / 2. `excess` is mean - k.

    Nothing large cancels, however large the mean. It is exact enough wherever a mean of 40 or more has mass.
    """
    inner = fma(k, emit_log1p(excess / k), -excess) - _stirling_error(k)
    return where(k > 0.0, inner, -mean), where(k > 0.0, k * (2 * math.pi), 1.0)


def _start_poisson(uniform: Callable[[], Value], rate: Value) -> Value:
    small = (rate >= 0.0) & (rate < _SEARCH_BELOW)
    result = Variable(where((rate >= 0.0) & (rate < math.inf), _PENDING, math.nan).spread(_SEARCH_LANES))
    with ir.when(small.any()):
        rate = where(small, rate, 0.0)
        result.set(where(small, _search(uniform(), emit_exp(-rate), rate, 0.0), result.get()))
    return result.get()


def _try_poisson(address: Address, attempt: Value, rate: Value) -> Value:
    """Hormann's transformed rejection, PTRS (1993)."""
    u, v = emit_uniforms(*address, attempt)
    u = u - 0.5
    b = fma(sqrt(rate), 2.53, 0.931)
    a = fma(b, 0.02483, -0.059)
    inverse = 1.0 / (0.5 - abs(u))
    whole = floor(rate)
    k = whole + floor(fma(fma(2.0 * a, inverse, b), u, rate - whole + 0.43))
    height = v * (1.1239 + 1.1328 / (b - 3.4)) / fma(a * inverse, inverse, b)
    log_mass, spread = _log_poisson(k, rate, rate - k)
    return where((k >= 0.0) & (emit_log_of_normal(height * sqrt(spread)) <= log_mass), k, _PENDING)


def _start_binomial(uniform: Callable[[], Value], n: Value, p: Value) -> Value:
    valid = (n >= 0.0) & (n < math.inf) & (floor(n) == n) & (p >= 0.0) & (p <= 1.0)
    rarer = where(p > 0.5, 1.0 - p, p)
    small = valid & (n * rarer < _SEARCH_BELOW)
    result = Variable(where(valid, _PENDING, math.nan).spread(_SEARCH_LANES))
    with ir.when(small.any()):
        trials, chance = where(small, n, 0.0), where(small, rarer, 0.0)
        rest = 1.0 - chance
        odds = chance / rest
        # log1p(-chance), with the division that the odds have already paid for.
        log_rest = fma((1.0 - rest) - chance, 1.0 + odds, emit_log_of_normal(rest))
        k = _search(uniform(), emit_exp(trials * log_rest), (trials + 1.0) * odds, odds)
        k = where(k > n, n, k)
        result.set(where(small, where(p > 0.5, n - k, k), result.get()))
    return result.get()


def _try_binomial(address: Address, attempt: Value, n: Value, p: Value) -> Value:
    """Hormann's transformed rejection, BTRS (1993). P(k) is Poisson(k) Poisson(n - k) / Poisson(n)."""
    u, v = emit_uniforms(*address, attempt)
    u = u - 0.5
    rarer = where(p > 0.5, 1.0 - p, p)
    mean = n * rarer
    deviation = sqrt(mean * (1.0 - rarer))
    b = fma(deviation, 2.53, 1.15)
    a = fma(b, 0.0248, fma(rarer, 0.01, -0.0873))
    inverse = 1.0 / (0.5 - abs(u))
    whole = floor(mean)
    k = whole + floor(fma(fma(2.0 * a, inverse, b), u, mean - whole + 0.5))
    # The paper's hat is scaled by P(mode), which costs as much again as P(k). This is an upper bound on it.
    peak = fma(1.0 / (deviation * deviation), 0.125, 1.0) * math.exp(-_HALF_LOG_TWO_PI)
    height = v * peak * fma(b, 2.83, 5.1) / (b * fma(a * inverse, inverse, b))
    log_first, first = _log_poisson(k, mean, mean - k)
    log_second, second = _log_poisson(n - k, n - mean, k - mean)
    height = height * sqrt(first * (second / (n * (2 * math.pi))))
    accepted = emit_log_of_normal(height) <= log_first + log_second + _stirling_error(n)
    return where(accepted & (k >= 0.0) & (k <= n), where(p > 0.5, n - k, k), _PENDING)


def _start_gamma(uniform: Callable[[], Value], shape: Value) -> Value:
    pending = where((shape > 0.0) & (shape < math.inf), _PENDING, math.nan)
    return where(shape == 0.0, 0.0, pending).spread(_SEARCH_LANES)


def _try_gamma(address: Address, attempt: Value, shape: Value) -> Value:
    """Marsaglia and Tsang (2000). A shape below 1 is raised by 1, and the variate scaled by U^(1 / shape)."""
    normal, _ = emit_normals(*address, 2 * attempt - 1)
    u, boost = emit_uniforms(*address, 2 * attempt)
    d = where(shape < 1.0, shape + 1.0, shape) - 1 / 3
    t = normal / (3.0 * sqrt(d))
    # The test's terms up to t^3 cancel, which matters once d is huge.
    series = (t * t) * (t * t) * polynomial(t, (-1 / 6, 1 / 5, -1 / 4))
    direct = emit_log1p(t) - t * polynomial(t, (1 / 3, -1 / 2, 1.0))
    accepted = (t > -1.0) & (emit_log_of_normal(u) < d * (3.0 * where(abs(t) < 1e-3, series, direct)))
    root = 1.0 + t
    result = Variable(d * (root * root * root))
    with ir.when((shape < 1.0).any()):
        result.set(result.get() * where(shape < 1.0, emit_exp(emit_log(boost) / shape), 1.0))
    return where(accepted, result.get(), _PENDING)


def _start_von_mises(uniform: Callable[[], Value], kappa: Value) -> Value:
    return where((kappa >= 0.0) & (kappa < math.inf), _PENDING, math.nan).spread(_SEARCH_LANES)


def _try_von_mises(address: Address, attempt: Value, kappa: Value) -> Value:
    """Best and Fisher (1979), for the tangent of the half angle, which is exact at any concentration."""
    u, v = emit_uniforms(*address, attempt)
    root = where(kappa > 1e100, kappa, sqrt(fma(kappa, kappa, 0.25)))
    # With the paper's r, these are kappa (r + 1) and kappa (r - 1).
    plus, minus = 0.5 + root + kappa, 0.5 + 0.25 / (root + kappa)
    sine, cosine = emit_sincos_turns(0.5 * (u - 0.5))
    cauchy = sine / cosine
    tangent = cauchy * sqrt(minus / plus)
    c = minus * fma(cauchy, cauchy, 1.0) / fma(tangent, tangent, 1.0)
    return where(v <= c * emit_exp(1.0 - c), tangent, _PENDING)


def _sampler(begin: Callable[..., Value], attempt: Callable[..., Value]) -> Callable[..., None]:
    """A whole sampler: (key, step, draw, start, *parameters, out, pending).

    `pending` is scratch space for integers, at least 16 longer than `out`.
    """

    def sample(key: Value, step: Value, draw: Value, start: Value, *arrays: Any) -> None:
        *sources, out, pending = arrays
        count = Variable(start.constant(0))
        with runs(start, out, _SEARCH_LANES) as offset:
            values = begin(
                lambda: emit_run(emit_uniforms, key, step, draw, start + offset, _SEARCH_LANES),
                *(ir.load(each, offset, _SEARCH_LANES) for each in sources),
            )
            out.store(offset, values)
            with ir.when((values == _PENDING).any()):
                indices = ir.count_from(offset, _SEARCH_LANES)
                _append(pending, count, indices, (values == _PENDING) & (indices >= 0) & (indices < out.size))
        number = Variable(start.constant(1))
        with ir.loop_while(key.builder, lambda: count.get() > 0):
            waiting = count.get()
            count.set(start.constant(0))
            # The last vector is filled with repeats, which give the same value again.
            pending.store(waiting, pending.get(waiting - 1).spread(_LANES))
            with ir.loop(start.constant(0), waiting, _LANES) as offset:
                indices = pending.load(offset, _LANES)
                address = (key, step, draw, start + indices)
                values = attempt(address, number.get(), *(_gather(each, indices) for each in sources))
                values = where((values == _PENDING) & (number.get() >= _ATTEMPTS), math.nan, values)
                for lane in range(_LANES):
                    out.set(indices.lane(lane), values.lane(lane))
                _append(pending, count, indices, (values == _PENDING) & (ir.count_from(offset, _LANES) < waiting))
            number.set(number.get() + 1)

    return sample


def _gather(source: Column | Value, indices: Value) -> Value:
    if isinstance(source, Value):
        return source
    return ir.vector_of([source.get(indices.lane(lane)) for lane in range(indices.lanes)])


def _append(column: Column, count: Variable, values: Value, keep: Value) -> None:
    """Put the kept lanes after the first `count` elements. A whole vector may be written."""
    with ir.when(keep.any()):
        for first in range(0, values.lanes, 8):
            part, kept = (ir.shuffle(each, each, range(first, first + 8)) for each in (values, keep))
            column.store(count.get(), ir.compress(part, kept))
            count.set(count.get() + kept.count())


emit_gamma = _sampler(_start_gamma, _try_gamma)
emit_poisson = _sampler(_start_poisson, _try_poisson)
emit_binomial = _sampler(_start_binomial, _try_binomial)
emit_von_mises_tangent = _sampler(_start_von_mises, _try_von_mises)

_gamma, _poisson = inline(emit_gamma, "iiiipcc->"), inline(emit_poisson, "iiiipcc->")
_binomial, _von_mises = inline(emit_binomial, "iiiippcc->"), inline(emit_von_mises_tangent, "iiiipcc->")


@kernel
def fill_gamma(key: int, step: int, draw: int, start: int, shape: Any, out: np.ndarray) -> None:
    _gamma(key, step, draw, start, shape, out, np.empty(out.size + _LANES, np.int64))


@kernel
def fill_poisson(key: int, step: int, draw: int, start: int, rate: Any, out: np.ndarray) -> None:
    _poisson(key, step, draw, start, rate, out, np.empty(out.size + _LANES, np.int64))


@kernel
def fill_binomial(key: int, step: int, draw: int, start: int, n: Any, p: Any, out: np.ndarray) -> None:
    _binomial(key, step, draw, start, n, p, out, np.empty(out.size + _LANES, np.int64))


@kernel
def fill_von_mises(key: int, step: int, draw: int, start: int, concentration: Any, out: np.ndarray) -> None:
    _von_mises(key, step, draw, start, concentration, out, np.empty(out.size + _LANES, np.int64))
    for index in range(out.size):
        out[index] = 2 * math.atan(out[index])
