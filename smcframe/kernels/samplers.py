"""Gamma, Poisson, binomial and von Mises variates, each a function of its address and parameters alone.

Every `fill_` function takes `(key, step, draw, start, *parameters, out)`. A parameter is a contiguous float64 array as
long as `out`, which must not be one of them. An invalid parameter gives NaN.

This file has each method for one particle, and `rejection` the loops that run it on many.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from smcframe.kernels import coefficients, ir
from smcframe.kernels.elementary import (
    LOG2,
    ROUNDER,
    emit_exp,
    emit_log1p,
    emit_log_of_normal,
    emit_sincos_turns,
)
from smcframe.kernels.ir import Column, Memory, Value, floor, fma, inline, polynomial, sqrt, where
from smcframe.kernels.jit import kernel
from smcframe.kernels.philox import emit_normals, emit_uniforms, emit_words, uniform_of
from smcframe.kernels.rejection import PENDING, SEARCHED, Candidate, Method, Search, emit_sample

SEARCH_BELOW = 28.0
"""Below this mean, a search is faster than rejection, and passes all but 1e-30 of the distribution before it ends."""
ROUGH_ERROR = 2.0**-11
"""No less than the error of `rough_height`, as a share of the hat."""

# A uniform takes 52 bits of a word. The other 12 are the first digits of the uniform that accepts or rejects.
_SPARE = 2**12
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# With x = k + 1 / 2, this is x log(x) - x + log(2 pi) / 2 - log(k!): a table, and beyond that a series in 1 / x.
_CORRECTIONS = [(k + 0.5) * (math.log(k + 0.5) - 1) + _HALF_LOG_TWO_PI - math.lgamma(k + 1) for k in range(12)]
_CORRECTION_SERIES = (511 / 608256, -127 / 215040, 31 / 40320, -7 / 2880, 1 / 24)


class Proposal(NamedTuple):
    """A candidate of Hormann's transformed rejection (1993). It is accepted with chance `slope` height / `scale`.

    The height is P(k), up to a constant. It is a product of factors sqrt(2 pi mean) Poisson(j; mean): one for a
    Poisson variate, and for a binomial one each for the successes and the failures.
    """

    k: Value
    possible: Value
    slope: Value
    scale: Value
    factors: Sequence[tuple[Value, Value, Value]]
    """For each: j, the mean, and j + 1 / 2 - mean, which is worked out so that nothing large cancels."""


def _transformed(u: Value, a: Value, b: Value, mean: Value, shift: float) -> tuple[Value, Value]:
    """The count that a uniform in (-1 / 2, 1 / 2) maps to, and the slope of the map there."""
    inverse = 1.0 / (0.5 - abs(u))
    bend = a * inverse
    whole = floor(mean)
    return whole + floor(fma(fma(bend, 2.0, b), u, mean - whole + shift)), fma(bend, inverse, b)


def propose_poisson(u: Value, rate: Value) -> Proposal:
    """Hormann's PTRS. The scale is a bound that needs no division, and that a test checks."""
    deviation = sqrt(rate)
    b = fma(deviation, 2.53, 0.931)
    k, slope = _transformed(u, fma(b, 0.02483, -0.059), b, rate, 0.43)
    return Proposal(k, k >= 0.0, slope, fma(deviation, 2.82, 1.56), [(k, rate, k - rate + 0.5)])


def propose_binomial(u: Value, n: Value, p: Value) -> Proposal:
    """Hormann's BTRS, for p <= 1 / 2. The paper's scale needs P(mode); this one is a bound, as for PTRS."""
    mean = n * p
    deviation = sqrt(fma(-mean, p, mean))
    b = fma(deviation, 2.53, 1.15)
    k, slope = _transformed(u, fma(b, 0.0248, fma(p, 0.01, -0.0873)), b, mean, 0.5)
    excess = k - mean
    factors = [(k, mean, 0.5 + excess), (n - k, n - mean, 0.5 - excess)]
    return Proposal(k, (k >= 0.0) & (k <= n), slope, fma(deviation, 2.83, 1.45), factors)


def exact_height(factors: Sequence[Sequence[Value]]) -> Value:
    """For scalars. With x = j + 1 / 2, the log of a factor is x - mean - x log(x / mean), and a small correction."""
    total = factors[0][0].constant(0.0)
    table = Memory.of_floats(total.builder, _CORRECTIONS)
    for j, mean, excess in factors:
        x = j + 0.5
        listed = j < float(len(_CORRECTIONS))
        series = polynomial(1.0 / (x * x), _CORRECTION_SERIES) / x
        correction = where(listed, table.load(where(listed, j, 0.0).to_integer(), "f"), series)
        total = total + (correction - fma(x, emit_log1p(excess / mean), -excess))
    return emit_exp(total)


def rough_height(factors: Sequence[Sequence[Value]]) -> Value:
    """`exact_height` by a few terms in s = (x - mean) / (x + mean) (Loader, 2000), which is seldom large."""
    logs = []
    for _, mean, excess in factors:
        inverse = 1.0 / fma(mean, 2.0, excess)
        s = excess * inverse
        square = s * s
        growth = fma(s + square, polynomial(square, (1 / 7, 1 / 5, 1 / 3)), 1.0)
        logs.append(fma(excess * s, -growth, inverse * fma(s, -1 / 12, 1 / 12)))
    total = ir.greatest(sum(logs[1:], logs[0]), -700.0)
    rounded = fma(total, 1 / LOG2, ROUNDER)
    series = polynomial(fma(rounded - ROUNDER, -LOG2, total), (1 / 24, 1 / 6, 1 / 2, 1.0, 1.0))
    return (series.bits() + (rounded.bits() << 52)).from_bits()


def _accepted(candidate: Candidate, proposal: Proposal) -> Value:
    """Whether a uniform v is below the chance of acceptance.

    Its first 12 bits and a rough height settle that for all but one candidate in 800. Only then are the rest of v and
    the exact height worked out, so the answer is always that of the exact test.
    """

    def exact_gap(slot: Value, middle: Value, slope: Value, scale: Value, *flat: Value) -> Value:
        v = fma(candidate.late_uniform(slot) - 0.5, 1 / _SPARE, middle)
        return exact_height([flat[at : at + 3] for at in range(0, len(flat), 3)]) * slope - v * scale

    _, possible, slope, scale, factors = proposal
    middle = ((candidate.noise[0] & (_SPARE - 1)) | (1063 << 52)).from_bits() - (2.0**40 - 0.5 / _SPARE)
    gap = fma(rough_height(factors), slope, -(middle * scale))
    close = candidate.wanted & possible & (abs(gap) <= scale * (ROUGH_ERROR + 0.5 / _SPARE))
    flat = [each for factor in factors for each in factor]
    return possible & (ir.patched_by_lane(gap, close, exact_gap, candidate.slot, middle, slope, scale, *flat) > 0.0)


def _start_count(valid: Value, mean: Value) -> Value:
    return where(valid, where(mean < SEARCH_BELOW, SEARCHED, PENDING), math.nan)


def _start_poisson(rate: Value) -> Value:
    return _start_count((rate >= 0.0) & (rate < math.inf), rate)


def _try_poisson(candidate: Candidate, rate: Value) -> Value:
    proposal = propose_poisson(uniform_of(candidate.noise[0]) - 0.5, rate)
    return where(_accepted(candidate, proposal), proposal.k, PENDING)


def _rarer(p: Value) -> Value:
    return ir.least(p, 1.0 - p)


def _start_binomial(n: Value, p: Value) -> Value:
    return _start_count((n - floor(n) == 0.0) & (ir.least(n, _rarer(p)) >= 0.0), n * _rarer(p))


def _binomial_series(n: Value, p: Value) -> tuple[Value, Value, Value]:
    chance = _rarer(p)
    rest = 1.0 - chance
    odds = chance / rest
    # log1p(-chance): a polynomial, or else a logarithm with the division that the odds have already paid for.
    log_rest = ir.patched(
        fma(chance * chance, ir.long_polynomial(chance, coefficients.LOG_OF_REST), -chance),
        chance > 0.125,
        lambda: fma((1.0 - rest) - chance, 1.0 + odds, emit_log_of_normal(rest)),
    )
    return n * log_rest, fma(n, odds, odds), odds


def _successes(k: Value, n: Value, p: Value) -> Value:
    """From the count of the rarer outcome."""
    k = ir.least(k, n)
    return where(p > 0.5, n - k, k)


def _try_binomial(candidate: Candidate, n: Value, p: Value) -> Value:
    proposal = propose_binomial(uniform_of(candidate.noise[0]) - 0.5, n, _rarer(p))
    return where(_accepted(candidate, proposal), _successes(proposal.k, n, p), PENDING)


def _start_gamma(shape: Value) -> Value:
    return where(shape == 0.0, 0.0, where((shape > 0.0) & (shape < math.inf), PENDING, math.nan))


def _try_gamma(candidate: Candidate, shape: Value) -> Value:
    """Marsaglia and Tsang (2000). A shape below 1 is raised by 1, and the variate scaled by U^(1 / shape).

    The uniform that accepts a candidate, over the chance of that, is again uniform and independent of it. That is U.
    """
    normal, u = candidate.noise
    d = where(shape < 1.0, shape + 1.0, shape) - 1 / 3
    root = 1.0 + normal / (3.0 * sqrt(d))
    t = root - 1.0
    # The test's terms up to t^3 cancel, which matters once d is huge.
    series = (t * t) * (t * t) * polynomial(t, (-1 / 6, 1 / 5, -1 / 4))
    direct = fma(-t, polynomial(t, (1 / 3, -1 / 2, 1.0)), emit_log_of_normal(root))
    log_share = fma(d, -3.0 * where(abs(t) < 1e-3, series, direct), emit_log_of_normal(u))
    accepted = (root > 0.0) & (log_share < 0.0)
    result = ir.Variable(d * (root * root * root))
    with ir.when((shape < 1.0).any()):
        result.set(result.get() * emit_exp(where(accepted & (shape < 1.0), log_share / shape, 0.0)))
    return where(accepted, result.get(), PENDING)


def _start_von_mises(kappa: Value) -> Value:
    return where((kappa >= 0.0) & (kappa < math.inf), PENDING, math.nan)


def _try_von_mises(candidate: Candidate, kappa: Value) -> Value:
    """Best and Fisher (1979), for the tangent of the half angle, which is exact at any concentration."""
    u, v = candidate.noise
    root = where(kappa > 1e100, kappa, sqrt(fma(kappa, kappa, 0.25)))
    # With the paper's r, these are kappa (r + 1) and kappa (r - 1).
    plus, minus = 0.5 + root + kappa, 0.5 + 0.25 / (root + kappa)
    sine, cosine = emit_sincos_turns(0.5 * (u - 0.5))
    cauchy = sine / cosine
    tangent = cauchy * sqrt(minus / plus)
    c = minus * fma(cauchy, cauchy, 1.0) / fma(tangent, tangent, 1.0)
    return where(v <= c * emit_exp(1.0 - c), tangent, PENDING)


_POISSON_SEARCH = Search(lambda rate: rate, lambda rate: (-rate, rate), lambda k, rate: k)
_BINOMIAL_SEARCH = Search(lambda n, p: n * _rarer(p), _binomial_series, _successes)
METHODS = {
    "gamma": Method(1, (emit_normals, emit_uniforms), _start_gamma, _try_gamma),
    "poisson": Method(1, (emit_words,), _start_poisson, _try_poisson, _POISSON_SEARCH),
    "binomial": Method(2, (emit_words,), _start_binomial, _try_binomial, _BINOMIAL_SEARCH),
    "von_mises": Method(1, (emit_uniforms, emit_uniforms), _start_von_mises, _try_von_mises),
}
"""The von Mises method gives the tangent of half the angle."""


def _inlined(name: str) -> Any:
    def emit(key: Value, step: Value, draw: Value, start: Value, *columns: Column) -> None:
        emit_sample(METHODS[name], key, step, draw, start, columns[:-1], columns[-1])

    return inline(emit, "iiii" + "c" * METHODS[name].parameters + "c->")


_gamma, _poisson, _binomial, _von_mises = map(_inlined, METHODS)


@kernel
def fill_gamma(key: int, step: int, draw: int, start: int, shape: np.ndarray, out: np.ndarray) -> None:
    _gamma(key, step, draw, start, shape, out)


@kernel
def fill_poisson(key: int, step: int, draw: int, start: int, rate: np.ndarray, out: np.ndarray) -> None:
    _poisson(key, step, draw, start, rate, out)


@kernel
def fill_binomial(key: int, step: int, draw: int, start: int, n: np.ndarray, p: np.ndarray, out: np.ndarray) -> None:
    _binomial(key, step, draw, start, n, p, out)


@kernel
def fill_von_mises(key: int, step: int, draw: int, start: int, concentration: np.ndarray, out: np.ndarray) -> None:
    _von_mises(key, step, draw, start, concentration, out)
    for index in range(out.size):
        out[index] = 2 * math.atan(out[index])
