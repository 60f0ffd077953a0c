"""Our own elementary functions, against mpmath for their errors and against NumPy and SciPy at the special values."""

import ctypes
import functools
import itertools
import re
from pathlib import Path

import mpmath
import numpy as np
import pytest
from llvmlite import binding
from llvmlite import ir as llvm
from scipy import special

from smcframe.backends.cpu import jit
from smcframe.kernels import ir
from smcframe.kernels.functions import FUNCTIONS

COUNT = 400
TINY, HUGE = 5e-324, np.finfo(float).max
SIZES = [0.0, TINY, 3 * TINY, 1e-310, 2.0**-1022, 1e-200, 0.5, 1.0, 2.0, 2.5, 3.0, 1e3, 2.0**53, 1e200, HUGE, np.inf]
EDGES = np.array([np.nan, *SIZES, *np.negative(SIZES)])
EXACT = ("fmod", "remainder", "floor_divide")


def twin(name):
    return getattr(np, name, None) or getattr(special, name)


def write(name, lanes, module):
    with jit.function(module, "apply", 2 + twin(name).nin) as arguments:
        size, target, *sources = arguments
        with ir.loop(size.constant(0), size, lanes or 1) as at:
            value = FUNCTIONS[name](*(ir.Memory(each).load(at, "f", lanes) for each in sources))
            ir.Memory(target).store(at, value)


@functools.cache
def compiled(name, lanes):
    (address,) = jit.addresses(f"test {name} {lanes}", [functools.partial(write, name, lanes)], ["apply"])
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * (2 + twin(name).nin))(address)


def ours(name, *arguments, lanes=8):
    size = len(arguments[0])
    out, *padded = (np.resize(np.asarray(each, float), size + 8) for each in (arguments[0], *arguments))
    compiled(name, lanes)(size, *(each.ctypes.data for each in (out, *padded)))
    return out[:size]


def arguments(name, count=COUNT, seed=0):
    """Each of a function's branches, its whole range, and the places where it is hardest to get right."""
    rng = np.random.default_rng(seed)

    def even(low, high):
        return rng.uniform(low, high, count)

    def sizes(low=TINY, high=HUGE):
        return np.exp(even(np.log(low), np.log(high) - 1e-9))

    def signed(low=TINY, high=HUGE):
        return sizes(low, high) * rng.choice([-1, 1], count)

    def any_power(base):
        return base, even(-745, 709) / np.log(base)

    quarter_turns = np.pi / 2 * np.rint(signed(1, 1e12))
    # The float that comes nearest of all to a multiple of pi / 2.
    angles = [even(-7, 7), signed(1, 1e12), signed(), quarter_turns, [6381956970095103 * 2.0**797]]
    whole = signed(1e-3, 1e3)
    plane = [(even(-3, 3), even(-3, 3)), (signed(), signed()), (signed(TINY, 1e-305), signed(TINY, 1e-305))]
    plane.append((signed(1e306, 1.2e308), signed(1e306, 1.2e308)))
    quotients = [*plane, (whole * np.rint(signed(1, 1e17)), whole), (even(-30, 30), np.full(count, 2 * np.pi))]
    parts = {
        "exp": [even(-746, 709.78), even(-1, 1)],
        "expm1": [even(-45, 709.78), even(-2, 2), signed(TINY, 1)],
        "log": [sizes(), even(0.5, 2), 1 + signed(1e-16, 0.1)],
        "log1p": [sizes(), even(-1, 2), -sizes(TINY, 1)],
        "logaddexp": [(even(-5, 5), even(-5, 5)), (signed(1, 1e3), signed(1, 1e3))],
        "tanh": [even(-21, 21), even(-1, 1), signed()],
        "power": [
            (even(0, 100), even(-3, 3)),
            (-even(0, 10), np.rint(even(-40, 40))),
            *map(any_power, (sizes(), even(0.6, 1.5), 1 + signed(1e-15, 0.1))),
        ],
        "hypot": plane,
        "sin": angles,
        "cos": angles,
        "arctan": [even(-3, 3), signed()],
        "arctan2": plane,
        "erf": [even(-6, 6), even(-1.2, 1.2), signed()],
        "erfc": [even(-6, 27.5), even(-1, 3), signed(TINY, 1)],
        "ndtr": [even(-39, 9), even(-4, 2), signed(TINY, 1)],
        "log_ndtr": [even(-39, 39), even(-3, 3), -sizes(TINY, 1e154), -sizes(1, 1e4)],
        "gammaln": [even(-0.5, 3), even(3, 20), sizes(TINY, 2e305), 1 + signed(1e-16, 0.1), 2 + signed(1e-16, 0.1)],
        **dict.fromkeys(EXACT, quotients),
    }[name]
    return np.concatenate([np.atleast_2d(part) for part in parts], axis=1)


def log_ndtr(x):
    if x < -1e9:
        return -x * x / 2 - mpmath.log(-x * mpmath.sqrt(2 * mpmath.pi))
    return mpmath.log1p(-mpmath.ncdf(-x)) if x > 0 else mpmath.log(mpmath.ncdf(x))


TRUTH = {
    "arctan": mpmath.atan,
    "arctan2": mpmath.atan2,
    "ndtr": mpmath.ncdf,
    "log_ndtr": log_ndtr,
    "gammaln": lambda x: mpmath.loggamma(x).real,
    "logaddexp": lambda a, b: mpmath.log(mpmath.exp(a) + mpmath.exp(b)),
}


def worst_ulps(name, columns, floor=0.0):
    """The largest error, in units in the last place of the true value, or of `floor` if that is larger."""
    exact = TRUTH.get(name) or getattr(mpmath, name)
    with mpmath.workprec(120):
        truth = [exact(*map(mpmath.mpf, each)) for each in columns.T.tolist()]
        pairs = zip(ours(name, *columns).tolist(), truth, strict=True)
        return np.max([float(abs(a - b) / np.spacing(max(abs(float(b)), floor))) for a, b in pairs])


def stated_bounds():
    page = (Path(__file__).parents[2] / "docs" / "compiler.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*) \| ([\d.]+) \|$", page, re.MULTILINE)
    return {name: float(bound) for names, bound in rows for name in re.findall(r"`(\w+)`", names)}


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in EXACT])
def test_the_error_is_within_the_bound_that_the_manual_states(name):
    assert worst_ulps(name, arguments(name), floor=float(name == "logaddexp")) <= stated_bounds()[name]


def test_gammaln_of_negative_numbers():
    rng = np.random.default_rng(1)
    near_poles = np.rint(rng.uniform(1, 25, COUNT)) + rng.choice([-1, 1], COUNT) * 10 ** rng.uniform(-14, -1, COUNT)
    x = -np.concatenate([rng.uniform(0.5, 20, COUNT), 10 ** rng.uniform(1, 9, COUNT), near_poles])
    with mpmath.workprec(120):
        truth = np.array([float(TRUTH["gammaln"](mpmath.mpf(each))) for each in x])
    scale = np.maximum(np.maximum(abs(truth), special.gammaln(-x)), 1)
    assert (abs(ours("gammaln", x) - truth) <= stated_bounds()["gammaln"] * np.spacing(scale)).all()


def edges(name):
    return np.transpose(list(itertools.product(EDGES, repeat=twin(name).nin)))


def assert_same_bits(found, expected):
    np.testing.assert_array_equal(found, expected)
    assert (np.signbit(found) == np.signbit(expected))[~np.isnan(expected)].all()


@pytest.mark.parametrize("name", EXACT)
def test_remainders_and_quotients_have_numpys_bits(name):
    columns = np.hstack([arguments(name, 5000), edges(name)])
    with np.errstate(all="ignore"):
        assert_same_bits(ours(name, *columns), twin(name)(*columns))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_right_at_zeros_infinities_nan_and_subnormals(name):
    columns = edges(name)
    with np.errstate(all="ignore"):
        found, expected = ours(name, *columns), twin(name)(*columns)
    if name == "gammaln":  # SciPy overflows on the way to these, and has given either infinity at -inf
        subnormal = (abs(EDGES) > 0) & (abs(EDGES) < 1e-300)
        expected[subnormal] = -np.log(abs(EDGES[subnormal]))
        expected[np.isneginf(EDGES)] = np.inf
    np.testing.assert_allclose(found, expected, rtol=4e-15, atol=0)
    if name != "log_ndtr":
        assert (np.signbit(found) == np.signbit(expected))[~np.isnan(expected)].all()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_result_depends_on_neither_the_width_nor_the_other_lanes(name):
    columns = np.random.default_rng(2).permutation(np.hstack([arguments(name), edges(name)]), axis=1)
    assert_same_bits(ours(name, *columns), ours(name, *columns, lanes=0))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_lowers_to_a_gpu_with_no_call(name):
    module = llvm.Module()
    module.triple = "nvptx64-nvidia-cuda"
    write(name, 0, module)
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        target = binding.Target.from_triple(module.triple)
    except RuntimeError:
        pytest.skip("this llvmlite has no NVPTX target")
    ptx = target.create_target_machine(cpu="sm_70").emit_assembly(binding.parse_assembly(str(module)))
    assert not re.search(r"\bcall\b|\.extern|\.approx", ptx)


def test_a_result_that_is_a_float_is_exact():
    powers = [(base, k) for base in range(2, 200) for k in range(54) if base**k < 2**53]
    assert ours("power", *np.transpose(powers)).tolist() == [base**k for base, k in powers]
    k = np.arange(-1074.0, 1024)
    assert_same_bits(ours("power", np.full_like(k, 2), k), np.ldexp(1.0, k.astype(int)))
    roots = np.arange(1.0, 2000)
    assert_same_bits(ours("power", roots**4, np.full_like(roots, 0.25)), roots)
    assert_same_bits(ours("hypot", 3 * roots, 4 * roots), 5 * roots)
    assert ours("arctan2", [0, 1, 1, 1, 0], [1, 1, 0, -1, -1]).tolist() == [np.pi / 4 * k for k in range(5)]
    assert [ours(name, [0.0])[0] for name in ("cos", "erfc", "ndtr")] == [1, 1, 0.5]
    assert ours("sin", [np.pi / 2]) == 1
