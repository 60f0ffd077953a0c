import collections
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from smcframe_epidemic import SEIR, SIR

import smcframe as smc
from smcframe import inference, testing

SCHOOL = {"population": 763, "counted": "infectious"}


@testing.parametrize(SIR(**SCHOOL), SEIR(**SCHOOL))
def test_the_kit(check):
    check()


def enumerated(y, model):
    """The log-likelihood of new cases, summed over every path of a household. A row has two sub-steps."""

    def flow(people, rate):
        return enumerate(stats.binom.pmf(range(people + 1), people, -np.expm1(-rate / 2)))

    onset = getattr(model, "onset", None)
    chances = {(model.population - 1, 0, 1, 0): 1.0}
    for count in y:
        for substep in range(2):
            after = collections.Counter()
            for (s, e, i, cases), chance in chances.items():
                flows = flow(s, model.transmission * i / model.population), flow(e, onset or 0), flow(i, model.recovery)
                for (infections, p), (onsets, q), (recoveries, r) in itertools.product(*flows):
                    onsets = onsets if onset else infections
                    state = (s - infections, e + infections - onsets, i + onsets - recoveries, cases * substep + onsets)
                    after[state] += chance * p * q * r
            chances = after
        for state in chances if count == count else ():
            mean = model.reporting * state[3] + model.background
            chances[state] *= stats.nbinom.pmf(count, model.dispersion, model.dispersion / (model.dispersion + mean))
    return np.log(sum(chances.values()))


@pytest.mark.parametrize("kind", [SIR, SEIR])
def test_the_likelihood_is_that_of_an_enumeration(kind):
    model, y = kind(population=4, transmission=2.0, reporting=0.7, dispersion=3, max_substep=0.5), [1, np.nan, 1, 0]
    pipeline = smc.Pipeline(model).compile(False).particles(10_000)
    found = [pipeline.seed(seed).log_likelihood(y) for seed in range(12)]
    assert np.mean(found) == pytest.approx(enumerated(y, model), abs=5 * stats.sem(found))


def solved(times, transmission, recovery, population, infectious):
    """The number infectious, by the differential equations."""

    def slopes(_, state):
        infections = transmission * state[0] * state[1] / population
        return -infections, infections - recovery * state[1]

    start = [population - infectious, infectious]
    return integrate.solve_ivp(slopes, (0, times[-1]), start, t_eval=times, rtol=1e-8).y[1]


def test_a_large_outbreak_follows_the_differential_equations():
    model = SIR(population=10**9, infectious=10**7, max_substep=0.01)
    states = smc.simulate(model, 10, seed=1).states
    np.testing.assert_allclose(states["infectious"], solved(np.arange(1, 11), 1.5, 0.5, 10**9, 10**7), rtol=0.03)
    assert np.all(states["susceptible"] + states["infectious"] + states["removed"] == 10**9)


@pytest.mark.parametrize("name", ["sir", "seir"])
def test_it_is_found_by_name_and_compiled(name, in_bed):
    result = smc.Pipeline(name, **SCHOOL, transmission=2.5).particles(2000).seed(1).run(in_bed)
    assert result.compiled, result.not_compiled
    assert result.settings["model"]["name"] == name


def test_it_is_found_by_name_in_a_worker_process(in_bed):
    def likelihood(seed):
        return smc.Pipeline("sir", **SCHOOL).particles(1000, block=256).seed(seed).log_likelihood(in_bed)

    pipeline = smc.Pipeline("sir", **SCHOOL).particles(1000, block=256).seed(1).executor("multiprocessing", workers=2)
    assert list(pipeline.workers.map(likelihood, [1])) == [likelihood(1)] == [pipeline.log_likelihood(in_bed)]


def test_the_boarding_school_fit_agrees_with_least_squares_and_a_latent_stage_needs_faster_spread(in_bed):
    days = np.arange(1, 15)
    curve = optimize.least_squares(lambda rates: solved(days, *rates, 763, 1) - in_bed, [1.5, 0.5]).x
    free = {"transmission": (0, None), "recovery": (0, None)}
    start = smc.Pipeline("sir", **SCHOOL, transmission=1.2, recovery=0.8).particles(400).seed(1)
    fit = inference.maximize(start, in_bed, free)
    np.testing.assert_allclose([fit.parameters[name] for name in free], curve, rtol=0.25)
    assert fit.log_likelihood > start.log_likelihood(in_bed) + 5

    start = smc.Pipeline("seir", **SCHOOL, transmission=2.0).particles(400).seed(1)
    latent = inference.maximize(start, in_bed, free)
    assert latent.parameters["transmission"] > fit.parameters["transmission"]
    assert latent.log_likelihood > fit.log_likelihood - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs the option population="),
        ({"population": 10.5}, "population is 10.5: give a whole number"),
        ({"population": 10, "immune": 6, "exposed": 4}, "11 start as infected or immune"),
        ({"population": 10, "reporting": 30}, "reporting is 30: give a share"),
        ({"population": 10, "recovery": float("nan")}, "recovery is nan"),
        ({"population": 10, "counted": "deaths"}, "give 'cases'"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(smc.SmcError, match=message):
        smc.Pipeline("seir", **options)


def test_the_readme_runs():
    text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)), names := {})
    assert names["fit"].parameters["transmission"] == pytest.approx(1.8, rel=0.25)
