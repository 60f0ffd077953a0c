import mpmath
import numpy as np
import pytest

from smcframe.kernels import elementary, ir
from smcframe.kernels.elementary import exp, log, log1p, sincos_turns
from smcframe.kernels.jit import kernel

TINY, HUGE = 5e-324, np.finfo(float).max
EDGES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, TINY, -TINY, 2.0**-1022, 1e-310, HUGE, -HUGE]


@kernel
def by_element(x):
    out = np.empty((5, x.size))
    for i in range(x.size):
        out[0, i], out[1, i], out[2, i] = exp(x[i]), log(x[i]), log1p(x[i])
        out[3, i], out[4, i] = sincos_turns(x[i])
    return out


def emit_vectors(x, *outs):
    emitters = (elementary.emit_exp, elementary.emit_log, elementary.emit_log1p)
    emitters += (elementary.emit_expm1,)
    with ir.loop(x.size.constant(0), x.size, 8) as offset:
        for out, emit in zip(outs, emitters, strict=True):
            out.store(offset, emit(x.load(offset, 8)))


vectors = ir.inline(emit_vectors, "ccccc->")


@kernel
def by_vector(x):
    out = np.empty((4, x.size))
    vectors(x, out[0], out[1], out[2], out[3])
    return out


def any_float(count):
    return np.random.default_rng(1).integers(1, 2047 << 52, count).view(float)


def worst_ulps(x, got, exact):
    with mpmath.workprec(120):
        truth = [exact(mpmath.mpf(each)) for each in x]
        return max(abs(a - b) / np.spacing(abs(float(b))) for a, b in zip(got.tolist(), truth, strict=True))


@pytest.mark.parametrize(
    ("row", "exact", "x"),
    [
        (0, mpmath.exp, np.linspace(-746, 709.78, 4001)),
        (0, mpmath.exp, np.linspace(-746, -707, 1001)),
        (0, mpmath.exp, np.linspace(-1, 1, 4001)),
        (1, mpmath.log, any_float(4000)),
        (1, mpmath.log, np.geomspace(TINY, 1e-307, 1000)),
        (1, mpmath.log, np.linspace(0.5, 2, 4001)),
        (1, mpmath.log, 1 + np.arange(-200, 200) * 2.0**-52),
        (2, mpmath.log1p, any_float(2000)),
        (2, mpmath.log1p, np.linspace(-0.9999, 2, 4001)),
        (2, mpmath.log1p, -np.geomspace(1e-20, 0.9, 2000)),
        (3, lambda x: mpmath.sinpi(2 * x), np.linspace(-1, 1, 4001)),
        (4, lambda x: mpmath.cospi(2 * x), np.linspace(-1, 1, 4001)),
    ],
)
def test_within_four_ulp(row, exact, x):
    assert worst_ulps(x, by_element(x)[row], exact) <= 4


@pytest.mark.parametrize("evaluate", [by_element, by_vector])
@pytest.mark.parametrize(("row", "twin"), list(enumerate([np.exp, np.log, np.log1p])))
def test_right_at_zero_infinity_nan_and_subnormals(evaluate, row, twin):
    x = np.array([*EDGES, 709.78, 709.79, -745.13, -745.14])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(evaluate(x)[row], twin(x), rtol=5e-16, atol=0)


def test_vectors_and_scalars_give_the_same_bits():
    rng = np.random.default_rng(2)
    x = rng.permutation(np.concatenate([any_float(500), rng.uniform(-1, 30, 500), EDGES]))
    np.testing.assert_array_equal(by_vector(x)[:3], by_element(x)[:3])


def test_expm1():
    x = np.concatenate([np.linspace(-45, 60, 3001), np.linspace(-1, 1, 3001), -np.geomspace(TINY, 1, 500), [709.7]])
    assert worst_ulps(x, by_vector(x)[3], mpmath.expm1) <= 4
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(by_vector(np.array(EDGES))[3], np.expm1(EDGES), rtol=5e-16)
