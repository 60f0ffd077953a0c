import numpy as np
import pytest
from scipy import stats

from smcframe.kernels import ir, philox
from smcframe.kernels.jit import kernel
from support.laws import LEVEL, fit_to

block = ir.inline(lambda key, *counter: philox.emit_philox(key, counter), "iiiii->ii")


@kernel
def generate(key, a, b, c, d):
    return block(key, a, b, c, d)


@kernel
def one_at_a_time(key, step, draw, start, size):
    out = np.empty((2, size))
    for i in range(size):
        out[0, i] = philox.uniform_at(key, step, draw, start + i)
        out[1, i] = philox.normal_at(key, step, draw, start + i)
    return out


def words(key, counter):
    halves = generate(np.uint64(key[1] << 32 | key[0]).astype(np.int64), *counter)
    return [half >> shift & 0xFFFFFFFF for half in halves for shift in (32, 0)]


def filled(fill, key=1, step=2, draw=3, start=0, size=200_000):
    out = np.empty(size)
    fill(key, step, draw, start, out)
    return out


# The Philox4x32-10 vectors of Random123, the authors' library: counter, key, output.
@pytest.mark.parametrize(
    "vector",
    [
        "00000000 00000000 00000000 00000000 00000000 00000000 6627e8d5 e169c58d bc57ac4c 9b00dbd8",
        "ffffffff ffffffff ffffffff ffffffff ffffffff ffffffff 408f276d 41c83b0e a20bc7c6 6d5451fd",
        "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 d16cfe09 94fdcceb 5001e420 24126ea1",
    ],
)
def test_known_answers(vector):
    numbers = [int(word, 16) for word in vector.split()]
    assert words(numbers[4:6], numbers[:4]) == numbers[6:]


def test_a_pair_of_particles_gets_the_documented_counter():
    pair = 5 * 2**32 + 7
    a, b, c, d = words((11, 13), (7, 5, 2, 3))
    u, v = (((high << 32 | low) >> 11 | 1) / 2**53 for high, low in ((a, b), (c, d)))
    address = {"key": 13 << 32 | 11, "start": 2 * pair, "size": 2}
    assert filled(philox.fill_uniform, **address).tolist() == [u, v]
    box_muller = np.sqrt(-2 * np.log(u)) * np.array([np.cos(2 * np.pi * v), np.sin(2 * np.pi * v)])
    np.testing.assert_allclose(filled(philox.fill_normal, **address), box_muller, rtol=1e-13)


@pytest.mark.parametrize("start", [0, 1, 63, 2**33 - 5])
@pytest.mark.parametrize("size", [0, 1, 2, 15, 64, 131, 255, 256, 257, 600])
def test_any_batch_gets_each_particles_own_draw(start, size):
    batches = [filled(fill, start=start, size=size) for fill in (philox.fill_uniform, philox.fill_normal)]
    np.testing.assert_array_equal(batches, one_at_a_time(1, 2, 3, start, size))


@pytest.mark.parametrize(("fill", "law"), [(philox.fill_uniform, stats.uniform()), (philox.fill_normal, stats.norm())])
def test_draws_follow_their_law(fill, law):
    draws = filled(fill, size=2_000_000)
    assert fit_to(draws, law) > LEVEL
    assert fit_to(draws * 1.01, law) < LEVEL


@pytest.mark.parametrize("change", [{"key": 2}, {"key": 1 + 2**32}, {"step": 3}, {"draw": 4}, {"start": 1}])
def test_neighbouring_addresses_are_independent(change):
    first, second = filled(philox.fill_normal), filled(philox.fill_normal, **change)
    for power in (1, 2):
        assert abs(np.corrcoef(first**power, second**power)[0, 1]) < 4 / np.sqrt(first.size)
