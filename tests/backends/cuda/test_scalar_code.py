"""The scalar code that only the card runs, compiled for the host, against NumPy, SciPy and the vector samplers."""

import inspect
import itertools

import numpy as np
import pytest
from scipy import special

from smcframe.backends.cpu import jit
from smcframe.backends.cuda import tails
from smcframe.backends.cuda.functions import OF_FLOATS, OF_INTEGERS
from smcframe.kernels import ir, rejection, samplers
from smcframe.kernels.functions import FUNCTIONS

EDGES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 1e-300, 1e300, 1000.0, 8.0, 0.5, 709.9]
NUMBERS = np.concatenate([EDGES, *(sign * np.geomspace(1e-9, 600, 150) for sign in (1, -1)), np.linspace(-1, 1, 41)])
SHAPES = [0.02, 0.5, 1.0, 2.5, 40.0, 900.0]
SHARES = [0.0, 1e-30, 1e-4, 0.2, 0.5, 0.7, 1 - 1e-9, 1.0, np.nan, -0.1, 1.1]


def mapped(name, emit, *arrays, dtype=np.float64):
    """`emit` of each element."""
    kinds = [each.dtype.kind for each in arrays]

    def write(addresses, size):
        *sources, target = (ir.Memory(ir.Memory(addresses).load(at)) for at in range(len(arrays) + 1))
        with ir.loop(size.constant(0), size) as at:
            target.store(at, emit(*(each.load(at, kind) for each, kind in zip(sources, kinds, strict=True))))
        return size

    write.__name__ = f"{name}{kinds}"
    out = np.empty(len(arrays[0]), dtype)
    addresses = np.array([each.ctypes.data for each in (*arrays, out)])
    jit.Native(write, ir.INTEGER).call(addresses.ctypes.data, len(out))
    return out


def grid(*axes):
    return list(np.array(list(itertools.product(*axes))).T.copy())


@pytest.mark.parametrize("name", sorted(OF_FLOATS.keys() - FUNCTIONS.keys() - tails.FUNCTIONS.keys()))
def test_functions_of_floats(name):
    emit, ufunc = OF_FLOATS[name], getattr(np, name, None) or getattr(special, name)
    arrays = [NUMBERS] if len(inspect.signature(emit).parameters) == 1 else grid(NUMBERS[::9], NUMBERS[::7])
    arrays = grid(SHAPES, SHAPES) if name == "betaln" else arrays
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(mapped(name, emit, *arrays), ufunc(*arrays), 1e-12 if name == "betaln" else 2e-15)


@pytest.mark.parametrize("name", OF_INTEGERS)
def test_functions_of_integers(name):
    others = [0, 1, 2, 3, 7, 63, 64, 70] + [-1, -3] * (name != "power")
    arrays = grid([0, 1, -1, 6, -6, 7, -7, 2**63 - 1, -(2**63)], others)
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(
            mapped(name, OF_INTEGERS[name], *arrays, dtype=np.int64), getattr(np, name)(*arrays)
        )


@pytest.mark.parametrize("name", tails.FUNCTIONS)
def test_distribution_functions_and_their_inverses(name):
    shapes = [SHAPES] * (2 if "beta" in name else 0 if "ndtri" in name else 1)
    points = SHARES
    if name in ("gammainc", "gammaincc", "stdtr", "ndtri_exp"):
        points = [0.0, 1e-4, 0.3, 1.0, 3.0, 39.0, 45.0, 870.0, 950.0, 1e4, np.inf, np.nan, -1e-12, -0.6, -3.0, -1e5]
    if name == "stdtrit":  # SciPy's versions disagree at 0 and 1, and lose digits far out
        points = [1e-4, 0.2, 0.5, 0.7, 0.999, np.nan, 1.1]
        shapes = [SHAPES[1:]]
    arrays = grid(*shapes, points)
    found, expected = mapped(name, tails.FUNCTIONS[name], *arrays), getattr(special, name)(*arrays)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-15 if "tr" in name else 1e-300)


@pytest.mark.parametrize("name", samplers.METHODS)
def test_a_sampler_gives_each_particle_what_the_vector_code_gives_it(name):
    rng, size, start = np.random.default_rng(0), 60_001, 2**33 + 1
    first = np.concatenate([[0.0, -1.0, np.nan, np.inf], np.exp(rng.uniform(-6, 12, size - 4))])
    parameters = [np.floor(first), rng.beta(0.3, 0.3, size)] if name == "binomial" else [first]
    expected = np.empty(size)
    getattr(samplers, f"fill_{name}")(11, 5, 2, start, *parameters, expected)

    def emit(particle, *given):
        return rejection.emit_one(samplers.METHODS[name], *map(particle.constant, (11, 5, 2)), particle, *given)

    found = mapped(name, emit, start + np.arange(size), *parameters)
    if name == "von_mises":
        np.testing.assert_allclose(2 * np.arctan(found), expected, rtol=1e-15)
    else:
        np.testing.assert_array_equal(found, expected)
