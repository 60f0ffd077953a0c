import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from smcframe.distributions import Noise
from smcframe.kernels import ir, normal, philox, samplers
from smcframe.kernels.jit import kernel
from support.laws import LEVEL, fit, fit_to

SIZE = 1_000_000


def noise(start=0, size=SIZE):
    return Noise(20, 3, start, size)


def varied(size):
    """Parameters that mix every method and invalid values within each vector."""
    rng = np.random.default_rng(0)
    spread = np.where(rng.random(size) < 0.05, -1.0, 10 ** rng.uniform(-2, 3, size))
    return {
        "gamma": (spread,),
        "poisson": (spread,),
        "von_mises": (spread,),
        "binomial": (np.rint(3 * spread), rng.random(size)),
    }


@pytest.mark.parametrize("rate", [1e-3, 0.24, 0.7, 9.0, 27.99, 28.0, 47.3, 1000.5, 1e7])
def test_poisson_law(rate):
    assert fit_to(noise().poisson(rate), stats.poisson(rate)) > LEVEL


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (2, 0.88),
        (900, 2e-4),
        (7, 0.9),
        (55, 0.5),
        (56, 0.5),
        (57, 0.5),
        (280, 0.1),
        (763, 0.93),
        (1e9, 1e-8),
        (1e9, 0.4),
    ],
)
def test_binomial_law(n, p):
    assert fit_to(noise().binomial(n, p), stats.binom(int(n), p)) > LEVEL


@pytest.mark.parametrize("shape", [0.02, 0.5, 1.0, 1.001, 4.0, 300.0, 1e5])
def test_gamma_law(shape):
    assert fit_to(noise().gamma(shape), stats.gamma(shape)) > LEVEL


@pytest.mark.parametrize("concentration", [1e-12, 0.3, 2.0, 40.0, 1e6])
def test_von_mises_law(concentration):
    edges = np.linspace(-3, 3, 41) / max(1, np.sqrt(concentration))
    assert fit(noise().von_mises(concentration), stats.vonmises(concentration).cdf, edges) > LEVEL


@pytest.mark.parametrize(
    ("name", "parameters", "mean", "variance"),
    [
        ("poisson", [1e15], 1e15, 1e15),
        ("binomial", [1e15, 0.25], 2.5e14, 1.875e14),
        ("gamma", [1e18], 1e18, 1e18),
        ("von_mises", [1e200], 0, 1e-200),
    ],
)
def test_huge_parameters_give_the_normal_limit(name, parameters, mean, variance):
    draws = getattr(noise(), name)(*parameters)
    assert fit_to((draws - mean) / np.sqrt(variance), stats.norm()) > LEVEL


def test_a_slightly_wrong_law_is_noticed():
    assert fit_to(noise().poisson(50.0), stats.poisson(50.1)) < LEVEL
    assert fit_to(noise().binomial(1000, 0.05), stats.poisson(50)) < LEVEL


def chances(propose, u, *parameters):
    """For one candidate: its count, the slope of the map from u, and the exact and the rough chance of acceptance."""
    k, possible, slope, scale, factors = propose(u, *parameters)
    factors = [(ir.greatest(j, 0.0), mean, excess) for j, mean, excess in factors]
    heights = samplers.exact_height(factors), samplers.rough_height(factors)
    return k, slope, *(ir.where(possible, height * slope / scale, 0.0) for height in heights)


poisson_chances = ir.inline(lambda u, rate, _: chances(samplers.propose_poisson, u, rate), "fff->ffff")
binomial_chances = ir.inline(lambda u, n, p: chances(samplers.propose_binomial, u, n, p), "fff->ffff")


@kernel
def candidates(u, first, second):
    out = np.empty((4, u.size))
    for i in range(u.size):
        found = binomial_chances(u[i], first, second) if second else poisson_chances(u[i], first, second)
        out[0, i], out[1, i], out[2, i], out[3, i] = found
    return out


MEANS = samplers.SEARCH_BELOW + np.concatenate([np.arange(0, 3, 0.13), np.geomspace(3, 1e6, 25)])
UNIFORMS = np.linspace(-0.5, 0.5, 20_001)[1:-1]


@pytest.mark.parametrize("p", [0.0, 1e-6, 0.03, 0.2, 0.41, 0.5])
def test_transformed_rejection_is_exact(p):
    """The hat is never below the law, the rough test within its margin, and the chance follows SciPy's mass."""
    for mean in MEANS:
        first = np.ceil(mean / p) if p else mean
        k, slope, exact, rough = candidates(UNIFORMS, first, p)
        assert 0.9 < exact.max() < 1
        assert abs(rough - exact).max() < 0.8 * samplers.ROUGH_ERROR
        mass = stats.binom.pmf(k, first, p) if p else stats.poisson.pmf(k, mean)
        ratios = (exact / slope)[mass > 1e-100] / mass[mass > 1e-100]
        assert np.ptp(ratios) < 1e-13 * max(mean, 100) * ratios.mean()
        middle = abs(UNIFORMS) < 0.4
        assert np.ptp(k[middle] - np.cumsum(slope[middle]) * (UNIFORMS[1] - UNIFORMS[0])) < 1 + 1e-3 * np.sqrt(mean)


def test_a_close_call_is_settled_by_the_exact_test():
    """Where the first 12 bits of the uniform leave it open, a candidate is accepted in the right share of cases."""
    rate, size, address = samplers.SEARCH_BELOW, 2_000_000, (20, 3, 0, 0)
    draws, uniforms, digits = np.empty((3, size))
    samplers.fill_poisson(*address, np.full(size, rate), draws)
    philox.fill_uniform(*address, uniforms)
    spare_bits(*address[:3], digits)
    k, _, exact, _ = candidates(uniforms - 0.5, rate, 0.0)
    share = np.clip(exact * 4096 - digits, 0, 1)
    assert (draws == k)[share == 1].all()
    # A rejected candidate's count may come up again in a later round.
    expected = share + (1 - share) * stats.poisson.pmf(k, rate)
    place = exact * 4096 - digits
    for low, high in [(-3, 0), (0, 0.5), (0.5, 1)]:
        close = (low < place) & (place < high)
        deviation = np.sqrt((expected * (1 - expected))[close].sum())
        assert abs(((draws == k) - expected)[close].sum()) < 4 * deviation


word_at = ir.inline(lambda *address: philox.emit_pick(philox.emit_words, *address), "iiii->i")


@kernel
def spare_bits(key, step, draw, out):
    for particle in range(out.size):
        out[particle] = word_at(key, step, draw, particle) & 4095


def test_neighbours_are_independent():
    """Two particles share a call of the generator, and their parameters lie side by side when they are gathered."""
    source = noise()
    for draws in (source.poisson(25.0), source.binomial(500, 0.3), source.gamma(0.4), source.von_mises(2.0)):
        assert abs(np.corrcoef(draws[::2], draws[1::2])[0, 1]) < 4 / np.sqrt(SIZE / 2)


def test_each_particle_follows_its_own_parameters():
    rng = np.random.default_rng(3)
    n, p = np.rint(10 ** rng.uniform(0, 4, SIZE // 5)), rng.random(SIZE // 5)
    draws = noise(1, n.size).binomial(n, p)
    uniforms = stats.binom.cdf(draws, n, p) - rng.random(n.size) * stats.binom.pmf(draws, n, p)
    assert fit_to(uniforms, stats.uniform()) > LEVEL


def test_degenerate_parameters_give_the_one_possible_value():
    source = noise(size=4)
    assert source.binomial(np.array([0, 9, 9, 1e12]), np.array([0.5, 0, 1, 1])).tolist() == [0, 0, 9, 1e12]
    assert source.poisson(0).tolist() == source.gamma(0).tolist() == [0] * 4


@pytest.mark.parametrize("name", ["gamma", "poisson", "von_mises"])
def test_an_invalid_parameter_gives_nan_for_its_particle_alone(name):
    draws = getattr(noise(size=5), name)(np.array([2, -1, np.nan, np.inf, 200]))
    assert np.isnan(draws).tolist() == [False, True, True, True, False]


def test_an_invalid_binomial_gives_nan():
    n, p = np.transpose([(-1, 0.5), (2.5, 0.5), (np.inf, 0.5), (np.nan, 0), (5, -0.1), (5, 1.1), (0, np.nan)])
    assert np.isnan(noise(size=7).binomial(n, p)).all()


@pytest.mark.parametrize("name", varied(1))
def test_a_draw_does_not_depend_on_its_batch(name):
    parameters = varied(700)[name]
    whole = getattr(noise(0, 700), name)(*parameters)
    for start, stop in [(0, 1), (1, 2), (2, 35), (35, 99), (99, 700), *((i, i + 1) for i in range(100, 160))]:
        part = getattr(noise(start, stop - start), name)(*(each[start:stop] for each in parameters))
        np.testing.assert_array_equal(part, whole[start:stop])


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("size", [0, 1, 15, 16, 17, 63, 65, 256, 257])
def test_no_kernel_writes_outside_its_array(start, size):
    # Vector stores are written in LLVM directly, where numba's bounds checks do not reach.
    address, ones = (1, 2, 3, start), np.ones(size)
    calls = [(getattr(samplers, f"fill_{name}"), (*address, *each)) for name, each in varied(size).items()]
    calls += [(philox.fill_uniform, address), (philox.fill_normal, address)]
    calls += [(normal.normal_sample, (*address, ones, ones)), (normal.normal_log_prob, (0.5, ones, ones))]
    for fill, arguments in calls:
        padded = np.full(size + 200, -7.25)
        fill(*arguments, padded[100 : 100 + size])
        assert (padded == -7.25).tolist() == [True] * 100 + [False] * size + [True] * 100


DIGEST = """
import hashlib, numpy as np
from smcframe.distributions import Noise, Normal
x, noise = np.arange(1.0, 302.0), Noise(1, 2, 3, 301)
draws = [noise.uniform(), noise.normal(), noise.gamma(x / 99), noise.poisson(x), noise.binomial(x, 0.3)]
draws += [noise.von_mises(x), Normal(x, 2.0).sample(noise), Normal(0.0, x).log_prob(1.0)]
print(hashlib.sha256(np.array(draws).tobytes()).hexdigest())
"""
OTHER_WIDTH = "import smcframe.kernels.ir as ir; ir.WIDE = not ir.WIDE; ir.REGISTER = 12 - ir.REGISTER"


@pytest.mark.parametrize(("environment", "prelude"), [({"NUMBA_BOUNDSCHECK": "1"}, ""), ({}, OTHER_WIDTH)])
def test_the_same_bits_with_bounds_checked_and_at_another_vector_width(environment, prelude, capsys, tmp_path):
    environment = environment | {"SMCFRAME_CACHE": str(tmp_path)}  # or the first width's code would be loaded
    exec(DIGEST, {})
    command = [sys.executable, "-c", prelude + DIGEST]
    other = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert other.stdout == capsys.readouterr().out, other.stderr
