"""A whole number that passes int64 is right or an error, and never wraps round."""

import numpy as np
import pytest

import smcframe as smc
from smcframe import distributions as d
from smcframe.errors import ModelError
from support.compiling import toy

PEOPLE = np.array([1, 2, 3, 4, 6_000_000_000, 6])


def with_count(function, method="transition"):
    """`n` is 1,000 to the power of the step, up to 10**15."""

    def transition(x, step):
        grown = {"n": np.minimum(1000 * x["n"], 10**15)}
        return grown | ({"a": 0.0 * x["a"] + function(grown["n"], step)} if method == "transition" else {})

    def derived(self, x, step):
        return {"shown": function(x["n"], step)} if method == "derived" else {}

    return toy(transition, lambda x, step: d.Normal(0, 1), lambda step: {"a": 0.0, "n": 1}, derived=derived)


def in_place(n, step):
    total = n.copy()
    total *= n
    return total


# Each first passes int64 at step 4, where n is 10**12.
PAST = {
    "a product": lambda n, s: n * n,
    "a product that is then divided": lambda n, s: n * n / 7,
    "in place": in_place,
    "a sum": lambda n, s: (9_000_000 * n) + (9_000_000 * n),
    "a difference": lambda n, s: (-9_000_000 * n) - (9_000_000 * n),
    "a power": lambda n, s: n**2,
    "a square": lambda n, s: np.square(n),
    "a changing power": lambda n, s: (0 * n + 2) ** (20 * s.t),
    "a shift": lambda n, s: np.left_shift(n, 30),
    "a product of rows": lambda n, s: np.stack([n, n]).prod(axis=0),
    "a running sum": lambda n, s: np.cumsum(smc.stack([9_000_000 * n] * 2), axis=0)[1],
    "a matrix product": lambda n, s: np.array([10**7, 1]) @ np.stack([n, n]),
    "einsum": lambda n, s: np.einsum("im,im->m", n[None], n[None]),
    "a choice": lambda n, s: np.where(n > 0, n, 0) * 10**7,
    "draws": lambda n, s: s.draw(d.Poisson(1.0 * n)) * s.draw(d.Poisson(1.0 * n)),
    "one draw": lambda n, s: s.draw(d.Poisson(1e7 * n)),
    "a Python integer": lambda n, s: (0 * n + 1) * 10 ** (5 * s.t),
}


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(("case", "method"), [*((case, "transition") for case in PAST), ("a product", "derived")])
def test_arithmetic_past_int64_is_an_error_with_its_step(case, method, compiled):
    pipeline = smc.Pipeline(with_count(PAST[case], method)).particles(20).seed(1).compile(compiled)
    with pytest.raises(ModelError, match=rf"Toy\.{method}.*step 4"):
        pipeline.run(np.zeros(5))


@pytest.mark.parametrize(
    "function", [lambda n, s: PEOPLE[s.t] * PEOPLE[s.t] / n, lambda n, s: (1e7 * n).astype(int) / 3]
)
def test_a_kernel_also_checks_tables_and_conversions(function):
    with pytest.raises(ModelError, match=r"step 4.*64-bit integer"):
        smc.Pipeline(with_count(function)).particles(20).run(np.zeros(5))


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("function", "last"),
    [
        (lambda n, s: 9000 * n + 1, 9e18),
        (lambda n, s: 1.0 * n * n, 1e30),
        (lambda n, s: 10**20, 1e20),
        (lambda n, s: 2**63 + s.t, 2.0**63),
        (lambda n, s: int(1e30 * s.t) % 7 + n % 2, int(5 * 1e30) % 7),
    ],
)
def test_large_numbers_that_can_be_held_are_right(function, last, compiled):
    result = smc.Pipeline(with_count(function, "derived")).particles(20).compile(compiled).run(np.zeros(5))
    assert result.filtered.mean("shown")[-1] == pytest.approx(last, rel=1e-12)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_component_that_is_converted_from_too_large_a_float_is_an_error(compiled):
    model = toy(lambda x, s: {"k": (1e5**s.t + 0 * x["a"]).astype(int)})
    with pytest.raises(ModelError, match=r"step 4.*64-bit integer"):
        smc.Pipeline(model).particles(20).compile(compiled).run(np.zeros(5))
