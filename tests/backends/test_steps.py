"""A compiled step gives what NumPy gives."""

import math

import numpy as np
import pytest
from scipy import special

import smcframe as smc
import smcframe_models
from smcframe import distributions as d
from support.compiling import assert_same_steps, toy
from support.model_zoo import DISTRIBUTIONS, WRAPPED, library_case

TABLE = np.array([[1.5, -2.0, 0.25, 4.0], [0.5, 3.0, 7.0, -1.0], [2.0, 2.5, 9.0, 0.0]])
LIST = [0.1, 0.7, 0.4]
MATRIX = np.array([[0.0, 1.0, 0.5], [1.0, 0.0, 0.0], [-0.3, 0.2, 2.0]])


@pytest.mark.parametrize("name", smcframe_models._MODELS)
def test_library_models(name):
    assert_same_steps(*library_case(name))


def in_place(a, v, k, s):
    out = np.zeros_like(v)
    row = out[1]
    row += a
    out[0], out[2] = v[2] * 2, k
    out[out < 0] = -0.5
    return out


def filled(a, v, k, s):
    out, total = np.empty((3, s.size)), np.zeros(s.size)
    for row in range(3):
        total += v[row]
        out[row] = total
    return out + np.array([a, k, a], dtype=float) + np.full(s.size, s.dt)


SCALARS = {
    "arithmetic": lambda a, v, k, s: (a + 1) * (2 - a) / (3 + a * a) - -a + abs(a) + a // 0.3 + a % 0.7,
    "powers": lambda a, v, k, s: a**2 + abs(a) ** 0.5 + abs(a) ** -1.7 + 10**a + a**3 + 2**k + k**2 + a**-2,
    "logs": lambda a, v, k, s: sum(f(abs(a)) for f in (np.log, np.log1p, np.log2, np.log10, np.cbrt)),
    "exponentials": lambda a, v, k, s: sum(f(a) for f in (np.exp, np.expm1, np.exp2, np.sinh, np.cosh, np.tanh)),
    "angles": lambda a, v, k, s: np.sin(a) + np.cos(40 * a) + np.arctan(a) + np.arctan2(a, v[0]) + np.hypot(a, k),
    "special": lambda a, v, k, s: special.expit(a) + special.erf(a) + special.gammaln(a) + special.j0(a),
    "rounding": lambda a, v, k, s: np.floor(a) + np.ceil(a) + np.rint(a) + np.round(a, 2) + (3 * a).astype(int),
    "exact rounding": lambda a, v, k, s: np.floor(10.0 ** (k + 1)) + np.floor(np.log10(1000.0 * k + 1000)),
    "comparisons": lambda a, v, k, s: 1.0 * ((a > 0) & ~(k == 1) | (v[0] <= a)) + ((a > 0) < (k > 0)) + np.sign(a),
    "choices": lambda a, v, k, s: np.where(k, a, 2) + np.clip(a, -0.5, v[1] ** 2) + np.select([a > 1, a > 0], [1, k]),
    "integers": lambda a, v, k, s: 1.0 * ((k - 1) // 2 + (k - 5) % 3 + (k & 1) + np.maximum(k, 1) * -k),
    "interp": lambda a, v, k, s: (
        np.interp(a, [-1, 0, 0.5, 2], TABLE[0]) + np.interp(a, [0, 1, 2], [3, 1, 2], period=2.5)
    ),
    "search": lambda a, v, k, s: 1.0 * np.digitize(a, [-1, 0, 0, 1, 2]) + np.searchsorted([0, 1, 1], k),
    "take": lambda a, v, k, s: np.take(TABLE[0], k - 2) + np.choose(k, [a, 2.0, v[0]]) + v[k, np.arange(s.size)],
    "sums": lambda a, v, k, s: v.sum(0) + v.mean(axis=0) + v.max(0) + v.prod(0) + v.std(0) + (v > 0).sum(0),
    "positions": lambda a, v, k, s: 1.0 * v.argmax(0) + np.linalg.norm(v, axis=0) + (v > 1).any(axis=0),
    "products": lambda a, v, k, s: MATRIX[2] @ v + np.einsum("im,ij,jm->m", v, MATRIX, v) + (v.T @ MATRIX[0]),
    "time": lambda a, v, k, s: a + np.cos(1.2 * s.t) + s.time / s.dt + ((s.t > 1) + (s.t > 0)) + s.t**-1 + (-1) ** s.t,
    "covariates": lambda a, v, k, s: a * s.covariates["u"] + s.covariates["n"] % 7 + (s.covariates["w"] * v).sum(0),
    "tables": lambda a, v, k, s: TABLE[k, s.t - 1] + TABLE[1, k] + np.array([0.5, 2.0, 3.0])[k] + LIST[s.t % 3],
    "math": lambda a, v, k, s: a * math.cos(s.t) + max(s.dt, 0.75) + int(s.time) + math.log(float(s.t), 3),
    "size": lambda a, v, k, s: a + np.ones(s.size) + np.full((3, s.size), 0.3)[1],
    "previous": lambda a, v, k, s: s.previous["a"] + 0.5 * s.previous_y,
}
VECTORS = {
    "roll": lambda a, v, k, s: np.roll(v, 1, axis=0) + v[::-1] + v[[0, 0, 2]],
    "stack": lambda a, v, k, s: smc.stack([a, 1.0, k]) + np.vstack([v[1:], a]) + np.concatenate([a[None], v[:-1]]),
    "array": lambda a, v, k, s: MATRIX @ np.array([a, v[0], a * k]),
    "matrices": lambda a, v, k, s: MATRIX @ v + smc.matvec(smc.matrix([[a, 1, 0], [0, k, 2], [1, 1, a]]), v),
    "running": lambda a, v, k, s: np.cumsum(v, axis=0) + np.sort(v, axis=0) + np.diff(v, axis=0)[:1],
    "take": lambda a, v, k, s: np.take(TABLE, k, axis=1) + np.take_along_axis(v, k[None], 0),
    "in place": in_place,
    "filled": filled,
    "tables": lambda a, v, k, s: (
        TABLE[k].T[:3] + TABLE[:, k] + TABLE[:, s.t - 1, None] + np.log(abs(MATRIX) + 1)[..., k]
    ),
}
DATA = {
    "y": [0.3, np.nan, 2.0, 1.0],
    "times": [1.0, 1.5, 3.25, 4.0],
    "covariates": {"u": [0.1, 0.2, 0.3, 0.4], "n": 2**60 + np.arange(4), "w": TABLE.T},
}


@pytest.mark.parametrize(("name", "case"), [*(("a", c) for c in SCALARS), *(("v", c) for c in VECTORS)])
def test_operations(name, case):
    function = (SCALARS if name == "a" else VECTORS)[case]

    def transition(x, step):
        fresh = step.draw(d.Normal(0.5, 1.0))
        return {name: function(fresh, x["v"], x["k"], step)}

    assert_same_steps(toy(transition), **DATA)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_distributions(name):
    def law(x, step):
        return DISTRIBUTIONS[name](np.tanh(x["v"][0]), np.exp(x["v"][1] / 4))

    y = [0.25, 0.5] if name in ("Beta", "Gamma") else [1.0, 2.0, 0.0]
    assert_same_steps(toy(lambda x, step: {"a": law(x, step)}, law), y)


@pytest.mark.parametrize(
    "law",
    [
        lambda x, step: d.Normal(x["v"], 1.5),
        lambda x, step: d.MultivariateNormal(x["v"], MATRIX @ MATRIX.T),
        lambda x, step: d.MultivariateNormal(x["v"], (MATRIX @ MATRIX.T)[..., None] * np.exp(x["a"])),
        lambda x, step: d.EulerMultinomial(30, np.exp(np.tanh(x["v"])), 0.1),
    ],
)
def test_vectors_with_gaps(law):
    y = [[1.0, 2.0, 0.0], [np.nan, 3.0, 1.0], [np.nan] * 3, [2.0, np.nan, np.nan]]
    assert_same_steps(toy(lambda x, step: {"v": 1.0 * step.draw(law(x, step))}, law), y)


def test_named_outputs_with_gaps():
    def observation(x, step):
        return {"n": d.Poisson(np.exp(x["a"])), "z": d.Normal(x["a"] + step.previous_y["n"], 1.0)}

    assert_same_steps(toy(None, observation), {"z": [0.1, np.nan, 0.4, np.nan], "n": [1, 2, np.nan, np.nan]})


@pytest.mark.parametrize("run_on", [False, True])
def test_substeps_and_accumulators(run_on):
    def transition(x, step):
        births = step.draw(d.Poisson(np.exp(np.sin(step.time) + np.tanh(x["a"])) * step.dt))
        return {"a": d.Normal(x["a"], np.sqrt(step.dt)), "k": x["k"] + births}

    model = toy(transition, max_substep=0.4, accumulators=("k",), accumulate_over_missing=run_on)
    assert_same_steps(model, **DATA)


@pytest.mark.parametrize("name", WRAPPED)
def test_wrappers(name):
    assert_same_steps(WRAPPED[name])


def test_shrinkage_reads_the_clouds_moments():
    unknown = smc.Unknown(d.Uniform(-2, 0), transform="log10", shrinkage=0.98)
    assert_same_steps(smc.SelfOrganizing(smcframe_models.Trend(), tau2=unknown))


def random_expression(rng, depth):
    """A function of the state and the step. Every operation is bounded, so that errors cannot pile up."""
    if depth == 0:
        row, number = rng.integers(3), rng.normal()
        leaves = [
            lambda x, s: x["a"],
            lambda x, s: x["v"][row],
            lambda x, s: x["k"],
            lambda x, s: s.t,
            lambda x, s: s.dt,
            lambda x, s: s.draw(d.Uniform(-1, 1)),
            lambda x, s: number,
        ]
        return leaves[rng.integers(len(leaves))]
    a, b, c = (random_expression(rng, rng.integers(depth // 2, depth)) for _ in range(3))
    operations = [
        lambda x, s: a(x, s) + b(x, s),
        lambda x, s: a(x, s) - 2 * b(x, s),
        lambda x, s: np.tanh(a(x, s)) * b(x, s),
        lambda x, s: a(x, s) / (1 + b(x, s) ** 2),
        lambda x, s: np.exp(-abs(a(x, s))),
        lambda x, s: np.log(1 + np.square(a(x, s))),
        lambda x, s: np.log(0.5 * np.exp(np.clip(a(x, s), -3, 3))),
        lambda x, s: np.sqrt(1 + abs(a(x, s))) ** 1.3,
        lambda x, s: np.sin(a(x, s)) + np.cos(b(x, s)),
        lambda x, s: np.where(a(x, s) > 0.123, b(x, s), c(x, s)),
        lambda x, s: np.minimum(a(x, s), np.fmax(b(x, s), c(x, s))),
        lambda x, s: np.take(TABLE[0], np.int64(1) * (a(x, s) > 0.321) - 2),
        lambda x, s: s.draw(d.Normal(a(x, s), 1 + abs(b(x, s)))),
    ]
    return operations[rng.integers(len(operations))]


@pytest.mark.parametrize("seed", range(25))
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    first, second, third = (random_expression(rng, 5) for _ in range(3))

    def transition(x, step):
        zero = 0.0 * x["a"]
        return {
            "a": first(x, step) + zero,
            "v": smc.stack([second(x, step) + zero, x["v"][0], third(x, step)]),
        }

    assert_same_steps(toy(transition), size=int(rng.integers(1, 600)), **DATA)


def test_every_built_in_distribution_is_covered():
    kinds = [getattr(d, name) for name in d.__all__]
    names = {kind.__name__ for kind in kinds if isinstance(kind, type) and issubclass(kind, d.Distribution)}
    assert names == {*DISTRIBUTIONS, "MultivariateNormal", "Multinomial", "Dirichlet", "Detections", "Distribution"}


def test_detections():
    def observation(x, step):
        return d.Detections(d.Normal(x["a"], 0.5), d.Uniform(-5, 5), 1.5, 0.8, most=4)

    assert_same_steps(toy(observation=observation), y=d.Detections.rows([[0.4, -3.0], [], [2.0, 0.9, -0.7, 4.0]]))


def test_a_wide_state_with_runge_kutta_substeps():
    def slope(x):
        return (np.roll(x, -1, axis=0) - np.roll(x, 2, axis=0)) * np.roll(x, 1, axis=0) - x + 8.0

    def transition(x, step):
        rates = [slope(x["v"])]
        for share in (0.5, 0.5, 1.0):
            rates.append(slope(x["v"] + share * step.dt * rates[-1]))
        return {"v": d.Normal(x["v"] + step.dt / 6 * np.tensordot([1, 2, 2, 1], np.stack(rates), 1), 0.01)}

    def initial(step):
        return {"v": d.Normal(np.full((40, 1), 8.0), 0.5)}

    model = toy(transition, lambda x, step: d.Normal(x["v"][::2], 2.0), initial, max_substep=0.02)
    assert_same_steps(model, np.full((2, 20), 8.0), times=[0.05, 0.1])
