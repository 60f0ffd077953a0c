"""Higuchi's (1997) operators one by one, and his step example."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smcframe as smc
from smcframe import exact, inference
from smcframe.distributions import Cauchy, LogNormal, Normal, Poisson, Uniform
from smcframe.errors import OptionError, PluginError, UnknownNameError, UnsupportedError
from smcframe.kernels import genetics
from smcframe.proposals import operators
from smcframe_models import Trend
from support.judging import Companion
from support.saving import At
from support.sketch import sketch
from support.walk import Walk, Y, same_bits

NOTHING_SEEN = [np.nan]


def genetic(model, particles=1000, **options):
    return smc.Pipeline(model).particles(particles).seed(1).compile(False).proposal("genetic", **options)


def one_step(model, particles, **options):
    """The cloud before and after the operators. With bounds of 0 and 255, a value is its own code."""
    result = genetic(model, particles, **{"bounds": (0, 255)} | options).run(NOTHING_SEEN)
    return result.particles(0), result.particles(1)


def walks(**first):
    return sketch(
        initial=lambda step: {name: start(step) for name, start in first.items()},
        transition=lambda x, step: {name: Normal(x[name], 1) for name in first},
        observation=lambda x, step: Normal(0, 1),
    )


def either(a, b):
    return lambda step: np.where(step.draw(Uniform(0, 1)) < 0.5, float(a), float(b))


def assert_rate(events, rate):
    assert stats.binomtest(int(np.sum(events)), np.size(events), rate).pvalue > 1e-3


def test_coding_maps_the_bounds_linearly_onto_the_codes():
    values = np.array([-9.0, -1.0, -0.79, 0.0, 0.21, 1.99, 2.0, 1e300])
    assert genetics.encode(values, -1.0, 2.0, 4).tolist() == [0, 0, 1, 5, 6, 15, 15, 15]
    np.testing.assert_allclose(genetics.decode(np.array([0, 1, 5, 15]), -1.0, 2.0, 4), [-1, -0.8, 0, 2], atol=1e-15)


@pytest.mark.parametrize("bits", [2, 8, 48])
def test_coding_keeps_what_it_decodes(bits):
    codes = np.array([0, 1, 2 ** (bits - 1), 2**bits - 2, 2**bits - 1])
    assert genetics.encode(genetics.decode(codes, -0.3, 0.7, bits), -0.3, 0.7, bits).tolist() == codes.tolist()


def test_crossover_swaps_the_bits_up_to_the_site():
    first, second = genetics.swap_low_bits(np.full(3, 0b1011_0110), np.full(3, 0b0100_1101), np.array([1, 3, 7]))
    assert first.tolist() == [0b1011_0111, 0b1011_0101, 0b1100_1101]
    assert second.tolist() == [0b0100_1100, 0b0100_1110, 0b0011_0110]


def test_mutation_flips_the_bit_at_the_point():
    flipped = genetics.flip_bits(np.full(4, 0b1011_0110), np.array([1, 2, 4, 8]))
    assert flipped.tolist() == [0b1011_0111, 0b1011_0100, 0b1011_1110, 0b0011_0110]


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=1, max_size=25), st.integers(0, 99))
def test_as_many_as_can_be_are_paired_once_each_and_never_with_their_like(population, seed):
    codes = np.array(population).T.copy()
    pairs = genetics.pair(codes, np.random.default_rng(seed).permutation(len(population)))
    assert len(set(pairs.ravel())) == pairs.size
    assert all(population[a] != population[b] for a, b in pairs.T)
    assert pairs.shape[1] == min(len(population) // 2, len(population) - max(map(population.count, population)))


def test_every_mate_is_as_likely_and_each_step_draws_anew():
    mates = []

    def cross(first, second, bits, rng):
        mates.append(frozenset(map(frozenset, zip(first.tolist(), second.tolist(), strict=True))))
        return first, second

    model = walks(x=lambda step: Uniform(0, 255))
    genetic(model, 4, bounds=(0, 255), crossover=1, mutation=0, cross=cross).run(NOTHING_SEEN * 300)
    counts = [mates.count(each) for each in set(mates)]
    assert len(counts) == 3
    assert stats.chisquare(counts).pvalue > 1e-3


def test_growth_puts_every_noise_at_its_centre():
    model = sketch(
        initial=lambda step: {"a": 10.0, "b": 20.0, "c": 3.0, "d": 1.0},
        transition=lambda x, step: {
            "a": Normal(2 * x["a"] + step.t, 5),
            "b": x["b"] - x["a"] + step.draw(Cauchy(4, 9)),
            "c": Uniform(x["c"], x["c"] + 10),
            "d": LogNormal(np.log(7 * x["d"]), 1e-3),
        },
        observation=lambda x, step: Normal(0, 1),
    )
    after = one_step(model, 5, crossover=0, mutation=0)[1]
    assert {name: set(values.round(9)) for name, values in after.items()} == {"a": {21}, "b": {14}, "c": {8}, "d": {7}}


def test_each_component_mutates_at_its_own_rate_in_any_one_bit():
    model = walks(a=lambda step: 90.0, b=lambda step: 90.0)
    after = one_step(model, 40_001, crossover=1, mutation={"a": 0.15, "b": 0.6})[1]
    flips = {name: np.rint(values).astype(int) ^ 90 for name, values in after.items()}
    for name, rate in (("a", 0.15), ("b", 0.6)):
        assert_rate(flips[name] != 0, rate)
        points, counts = np.unique(flips[name][flips[name] != 0], return_counts=True)
        assert points.tolist() == [1, 2, 4, 8, 16, 32, 64, 128]
        assert stats.chisquare(counts).pvalue > 1e-3
    assert_rate((flips["a"] != 0) & (flips["b"] != 0), 0.15 * 0.6)


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_each_component_is_crossed_at_its_own_rate_at_any_inner_site():
    def initial(step):
        start = either(0, 255)(step)
        return {"v": smc.stack([start, start])}

    model = sketch(initial, lambda x, step: {"v": Normal(x["v"], 1)}, lambda x, step: Normal(0, 1))
    before, after = one_step(model, 40_001, crossover={"v[0]": 0.05, "v[1]": 0.5}, mutation=0)
    low, codes = before["v"][0] == 0, np.rint(after["v"]).astype(int)
    fewer = low if low.sum() < 20_001 else ~low  # each of these has a mate
    for row, rate in enumerate((0.05, 0.5)):
        assert_rate(codes[row, fewer] != before["v"][row, fewer], rate)
        children, counts = np.unique(codes[row, low & (codes[row] != 0)], return_counts=True)
        assert children.tolist() == [1, 3, 7, 15, 31, 63, 127]
        assert stats.chisquare(counts).pvalue > 1e-3
        assert codes[row].sum() == before["v"][row].sum()


@pytest.mark.parametrize("particles", [1, 2, 7])
def test_a_population_that_is_all_alike_has_no_crossover(particles):
    after = one_step(walks(x=lambda step: 90.0), particles, crossover=1, mutation=0)[1]
    np.testing.assert_allclose(after["x"], 90)


def test_a_lag_is_neither_coded_nor_changed():
    result = genetic(Companion(), bounds=(-9, 9), crossover=1, mutation=1).run(NOTHING_SEEN)
    np.testing.assert_array_equal(result.particles(1)["lag"], result.particles(0)["x"])


def test_nor_is_a_row_of_a_vector_that_has_no_noise():
    model = sketch(
        initial=lambda step: {"v": Normal(np.zeros((2, 1)), 1)},
        transition=lambda x, step: {"v": smc.stack([x["v"][0] + step.draw(Normal(0, 1)), x["v"][0]])},
        observation=lambda x, step: Normal(0, 1),
    )
    before, after = one_step(model, 100, bounds=(-9, 9), crossover=0, mutation=1)
    np.testing.assert_array_equal(after["v"][1], before["v"][0])
    assert np.all(np.abs(after["v"][0] - before["v"][0]) > 0.03)


def test_a_component_that_is_worked_out_from_a_draw_follows_its_mutation():
    def transition(x, step):
        speed = step.draw(Normal(x["speed"], 1))
        return {"speed": speed, "place": x["place"] + speed}

    model = sketch(lambda step: {"speed": 90.0, "place": 0.5}, transition, lambda x, step: Normal(0, 1))
    after = one_step(model, 100, mutation=1)[1]
    np.testing.assert_array_equal(after["place"], 0.5 + after["speed"])


def test_a_count_stays_whole():
    model = sketch(lambda step: {"x": 20}, lambda x, step: {"x": Poisson(x["x"])})
    after = one_step(model, 200, bounds=(0, 63), bits=6, mutation=1)[1]
    assert after["x"].dtype == int
    assert set(after["x"] ^ 20) == {1, 2, 4, 8, 16, 32}


def test_it_resamples_at_every_step():
    result = genetic(Walk(), bounds=(-6, 8)).resample_below(0).run(Y)
    assert result.resampled[1:].all()
    codes = (result.particles()["x"] + 6) / 14 * 255
    np.testing.assert_allclose(codes, np.rint(codes))


def test_each_operator_can_be_replaced():
    options = {
        "grow": lambda x, moment, context: {"x": operators.noise_free_growth(x, moment, context)["x"] + 10},
        "cross": lambda first, second, bits, rng: (first + second, first + second),
        "mutate": lambda codes, bits, rng: 2**bits - 1 - codes,
    }
    before, after = one_step(walks(x=either(20, 30)), 101, crossover=1, mutation=1, **options)
    crossed = np.isclose(after["x"], 255 - (30 + 40))
    assert crossed.sum() == 2 * min(np.unique(before["x"], return_counts=True)[1])
    np.testing.assert_allclose(after["x"][~crossed], 255 - 10 - before["x"][~crossed])


@pytest.mark.parametrize(
    ("name", "operator"),
    [
        ("grow", lambda x, moment, context: {"x": x["x"] * np.nan}),
        ("grow", lambda x, moment, context: {}),
        ("cross", lambda first, second, bits, rng: first),
        ("cross", lambda first, second, bits, rng: (first, second[:1])),
        ("mutate", lambda codes, bits, rng: codes + 256),
        ("mutate", lambda codes, bits, rng: -1 - codes),
        ("mutate", lambda codes, bits, rng: codes / 2),
    ],
)
def test_an_operator_that_breaks_its_form_is_named(name, operator):
    with pytest.raises(PluginError, match=f"^{name} "):
        genetic(Walk(), bounds=(-6, 8), crossover=1, **{name: operator}).run(Y)


@pytest.mark.parametrize(("bounds", "side"), [((-6, -2), "upper"), ((3, 9), "lower")])
def test_a_pile_at_a_bound_is_warned_of(bounds, side):
    with pytest.warns(smc.SmcWarning, match=f"pile up at the {side} bound of 'x'.*at step 1.*Widen"):
        genetic(Walk(), bounds=bounds).run(Y)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, OptionError, "bounds"),
        ({"bounds": (1, 1)}, OptionError, "low below high"),
        ({"bounds": (0, np.inf)}, OptionError, "both finite"),
        ({"bounds": {"lag": (0, 1)}}, OptionError, "leaves out 'x'"),
        ({"bounds": {"X": (0, 1)}}, UnknownNameError, "Did you mean 'x'"),
        ({"bounds": (0, 1), "mutation": 1.5}, OptionError, "mutation"),
        ({"bounds": (0, 1), "crossover": {"x": 0.1, "lag": 0.1}}, OptionError, "'lag' a rate.*no noise"),
        ({"bounds": (0, 1), "bits": 1}, OptionError, "bits"),
        ({"bounds": (0, 1), "bits": 64}, OptionError, "48 at most"),
        ({"bounds": (0, 1), "mutate": 0.1}, OptionError, "give a function"),
    ],
)
def test_bad_options_are_explained(options, error, message):
    with pytest.raises(error, match=message):
        genetic(Companion(), **options).run(Y)


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (lambda x, step: {"x": 0.5 * x["x"]}, "no noise for genetic to replace"),
        (
            lambda x, step: {"x": x["x"] + step.rng.permutation(step.size) * 0.0 + step.rng.zipf(3, step.size)},
            "no centre",
        ),
    ],
)
def test_a_model_with_no_noise_to_replace_is_refused(transition, message):
    with pytest.raises(UnsupportedError, match=message):
        genetic(sketch(transition=transition), bounds=(0, 1)).run(Y)


def test_a_run_resumes_with_the_same_bits(tmp_path):
    pipeline = genetic(Walk(), 301, bounds=(-6, 8)).smoother("fixed-lag", lag=2)
    pipeline.checkpoint(tmp_path).run(Y[:3])
    same_bits(pipeline.checkpoint(tmp_path).observe(watcher := At()).run(Y), pipeline.run(Y))
    assert [t for stage, t in watcher.seen if stage == "filter"] == list(range(4, len(Y) + 1))


STEP = np.repeat([0.0, 1.0], 50) + np.random.default_rng(1).normal(0, np.sqrt(0.1), 100)
STEP_MODEL = Trend(noise="cauchy", tau2=1e-4, sigma2=0.1, x0_mean=0, x0_variance=0.25)
PAPER = smc.Pipeline(STEP_MODEL).particles(1000).seed(1).proposal("genetic", bounds=(-1, 3)).smoother("fixed-lag")


def test_the_best_of_100_replicates_follows_the_exact_cauchy_smoother_over_the_step():
    assert [PAPER.get(f"proposal.{name}") for name in ("crossover", "mutation", "bits")] == [0.05, 0.15, 8]
    truth = exact.grid(STEP_MODEL, STEP, {"level": (-2, 3)}, 500).smoothed.median("level")
    best = inference.replicate(PAPER, STEP, 100).best.smoothed.median("level")
    gaussian = exact.kalman(Trend(tau2=0.015, sigma2=0.1, x0_variance=0.25), STEP).smoothed.mean("level")
    assert np.linalg.norm(best - truth) < 0.5 * np.linalg.norm(gaussian - truth)
    assert np.abs(best - truth).max() < 0.15
    assert np.argmax(np.diff(best)) == np.argmax(np.diff(truth)) == 49


def test_the_search_over_the_rates_favours_little_crossover():
    """As in the paper's figures 3 and 4. Unlike there, mutation matters too: a flip of a high bit is nearly always
    fatal, so each of the 100 steps loses a share of the mutation rate."""
    grid = {"proposal.crossover": [0.05, 0.3, 0.9], "proposal.mutation": [0.1, 0.15, 0.2]}
    search = inference.grid_search(PAPER, STEP, grid, replicates=6, rank_by="best")
    assert search.parameters["proposal.crossover"] == 0.05
    assert np.all(search.surface[0] > search.surface[2] + 1)
    typical = np.median(search.log_likelihoods, axis=-1)
    assert np.all(np.diff(typical.mean(axis=1)) < 0)
    assert 1 / 8 < (typical[:, 0] - typical[:, 2]).mean() / (100 * 0.1) < 4 / 8


def over_the_step(**options):
    return genetic(Trend(sigma2=0.1), **options).summaries(quantiles=(), predicted=False)


@pytest.mark.parametrize(
    ("options", "message", "advised"),
    [
        ({"bounds": (-3, 4)}, r"lost the signal: from step (4[89]|5\d) to.*stays above.*creep_mutation", {}),
        ({"bounds": (-900, 900)}, "too coarse.*7.06 apart, which is 22.3 dev.*bits=16 and.*creep", {"bits": 16}),
        ({"bounds": (-2, 3), "bits": 3}, "too coarse.*bits=8 and.*creep", {"bits": 8}),
        (
            {"bounds": (-1, 0.6)},
            "pile up at the upper bound",
            {"bounds": (-1, 3), "mutate": operators.one_bit_mutation},
        ),
    ],
)
def test_a_coding_that_costs_the_signal_is_warned_of_and_the_advice_mends_it(options, message, advised):
    with pytest.warns(smc.SmcWarning, match=message):
        lost = over_the_step(**options).run(STEP)
    mended = over_the_step(**options | {"mutate": operators.creep_mutation} | advised).run(STEP)
    assert mended.verdict().ok and not lost.verdict().ok
    assert mended.log_likelihood > lost.log_likelihood + 20
    assert mended.filtered.mean("level")[60:].mean() == pytest.approx(1, abs=4 * np.sqrt(0.1 / 40))


def test_outliers_and_gaps_are_not_blamed_on_the_bounds():
    y = np.tile(STEP, 4)
    y[::37], y[120:140] = 2.2, np.nan
    result = over_the_step(bounds=(-1, 3)).run(y)
    assert "reported" not in result.verdict().kinds


def test_a_creep_goes_either_way_by_the_worth_of_any_bit_and_stays_within_the_codes():
    moved = operators.creep_mutation(np.full(8000, 0b0111), 4, np.random.default_rng(0))
    values, counts = np.unique(moved, return_counts=True)
    assert values.tolist() == [3, 5, 6, 7, 8, 9, 11, 15]  # 7 - 8 would pass the bound
    assert stats.chisquare(counts).pvalue > 1e-3
