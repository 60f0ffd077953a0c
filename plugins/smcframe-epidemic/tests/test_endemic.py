"""The measles and cholera models, against their differential equations and scipy's distributions."""

import numpy as np
import pytest
from scipy import integrate, interpolate, stats
from smcframe_epidemic import Cholera, Measles

import smcframe as smc

WEEK = 7 / 365.25
TERMS = [(7, 100), (115, 199), (252, 300), (308, 356)]


def constant(**values):
    return {name: smc.Covariate([value], [1900], "previous") for name, value in values.items()}


def simulated(model, t0, gap, steps, covariates, **options):
    times = t0 + gap * np.arange(1, steps + 1)
    return smc.simulate(model, steps, seed=1, times=times, t0=t0, covariates=covariates, **options)


def first_likelihood(model, y, gap, covariates):
    """With one particle: the likelihood of one observation, and the state that it was scored at."""
    pipeline = smc.Pipeline(model).particles(1).seed(1).compile(False)
    result = pipeline.run([y], times=[1950 + gap], t0=1950, covariates=covariates)
    return np.exp(result.log_likelihood), result.filtered.mean


def test_measles_in_a_huge_town_follows_the_differential_equations_through_term_and_holiday():
    size, births, shares = 1e11, 4e9, np.array([0.06, 1e-3, 1e-3, 0.938])
    options = {"reproduction": 18, "mixing": 0.99, "noise": 1e-4, "cohort": 0, "visitors": 1e7, "mortality": 0.3}
    model = Measles(**options, initial_shares=shares, max_substep=WEEK / 70)

    def slopes(time, state):
        s, e, i, _ = state
        in_term = any(first <= time % 1 * 365.25 <= last for first, last in TERMS)
        beta = 18 * (30.4 + 0.3) * (1 + 0.554 * 0.2411 / 0.7589 if in_term else 1 - 0.554)
        infections = beta * (i + 1e7) ** 0.99 / size * s
        return births - infections - 0.3 * s, infections - 29.2 * e, 28.9 * e - 30.7 * i, 30.4 * i

    found = simulated(model, 1950.2, WEEK, 9, constant(population=size, births=births))
    start = [*size * shares[:3], 0]
    solved = integrate.solve_ivp(slopes, (1950.2, 1950.4), start, t_eval=found.times, max_step=WEEK / 70).y
    np.testing.assert_allclose(found.states["susceptible"], solved[0], rtol=5e-4)
    np.testing.assert_allclose(found.states["cases"], np.diff(solved[3], prepend=0), rtol=0.01)


def test_a_cohort_of_children_arrives_on_the_first_day_of_school_alone():
    model = Measles(visitors=0, mortality=0, cohort=0.4, initial_shares=(0, 0, 0, 1))
    found = simulated(model, 1950 + 248 / 365, 1 / 365.25, 7, constant(population=1e12, births=1e10))
    arrivals = np.diff(found.states["susceptible"], prepend=0)
    np.testing.assert_allclose(arrivals, 1e10 * (0.6 / 365.25 + 0.4 * (np.arange(7) == 3)), rtol=2e-3)


@pytest.mark.parametrize(
    ("model", "gap", "expected"),
    [
        (Measles(initial_shares=(0.1, 0, 1e-4, 0.9)), 1 / 365.25, 0.0878 * 365.25**0.5),
        (
            Cholera(log_transmission=[np.log(400)] * 4, trend=0, log_environment=[-50] * 4, severe=0),
            1 / 240,
            3.13 * 240**0.5 / 400,
        ),
    ],
    ids=["measles", "cholera"],
)
def test_the_spread_of_one_sub_steps_infections_is_that_of_white_noise(model, gap, expected):
    states = simulated(model, 1950.1, gap, 1, constant(population=1e12, births=0, growth=0), paths=100_000).states
    assert stats.variation(states["exposed" if "exposed" in states else "mild"])[0] == pytest.approx(expected, rel=0.03)


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
@pytest.mark.parametrize("count", [0, 3, 10**6])
def test_reported_cases_are_a_rounded_normal_with_a_floor(count):
    found, state = first_likelihood(Measles(), count, WEEK, constant(population=2e5, births=3e3))
    mean = 0.488 * state("cases")[0]
    law = stats.norm(mean, np.sqrt(mean * (1 - 0.488 + 0.116**2 * mean)))
    assert found == pytest.approx(law.cdf(count + 0.5) - law.cdf(count - 0.5) * (count > 0) + 1e-18, rel=1e-9, abs=0)


def test_cholera_without_noise_follows_the_differential_equations():
    shares = np.array([0.6, 0.05, 0.1, 0.1, 0.1, 0.05])
    options = {"noise": 0, "severe": 0.7, "mild_waning": 5, "mixing": 0.9, "trend": -0.02}
    model = Cholera(**options, initial_shares=shares, max_substep=1 / 4800)

    def season(coefficients):  # the first spline peaks at the end of January
        return interpolate.BSpline((np.arange(22) - 7.5) / 6, list(coefficients) * 3, 3)

    log_beta, log_omega = season(model.log_transmission), season(model.log_environment)

    def slopes(time, state):
        s, i, y, r1, r2, r3, _ = state
        size, onward = 1e6 + 5e5 * (time - 1900), 3 * 19.1
        beta = np.exp(log_beta(time % 1) - 0.02 * (time - 1916.08))
        infections = (np.exp(log_omega(time % 1)) + beta * (i / size) ** 0.9) * s
        flows = [
            5e5 + 0.02 * size - infections + onward * r3 + 5 * y,
            0.7 * infections - (20.8 + 0.06) * i,
            0.3 * infections - 5 * y,
            20.8 * i - onward * r1,
            onward * (r1 - r2),
            onward * (r2 - r3),
        ]
        return [*(flows - 0.02 * state[:6]), 0.06 * i]

    census = constant(growth=5e5) | {"population": smc.Covariate([1e6, 1.5e6], [1900, 1901])}
    found = simulated(model, 1900, 1 / 12, 4, census)
    solved = integrate.solve_ivp(slopes, (1900, 1900.6), [*1e6 * shares, 0], t_eval=found.times, rtol=1e-7).y
    np.testing.assert_allclose(found.states["deaths"], np.diff(solved[6], prepend=0), rtol=0.01)
    np.testing.assert_allclose(found.states["mild"], solved[2], rtol=0.01)


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_reported_deaths_are_normal_unless_a_compartment_went_below_zero():
    district = constant(population=2.4e6, growth=2e4)
    found, state = first_likelihood(Cholera(), 2500, 1 / 12, district)
    deaths = state("deaths")[0]
    assert found == pytest.approx(stats.norm(deaths, 0.23 * deaths).pdf(2500))
    found, state = first_likelihood(Cholera(recovery=500), 200, 1 / 12, district)
    assert state("overdrawn")[0] > 0
    assert found == pytest.approx(1e-18, rel=1e-9, abs=0)


def test_cholera_is_found_by_name_and_compiled():
    district = constant(population=2.4e6, growth=2e4)
    data = simulated(Cholera(), 1900, 1 / 12, 6, district)
    pipeline = smc.Pipeline("cholera").particles(200).seed(1)
    known = {"times": data.times, "covariates": district}
    result = pipeline.run(data.observations, **known)
    assert result.backend == "cpu", result.not_compiled
    plain = pipeline.compile(False).log_likelihood(data.observations, **known)
    assert result.log_likelihood == pytest.approx(plain)


@pytest.mark.parametrize("name", ["measles", "cholera"])
def test_times_that_are_not_years_are_refused(name):
    with pytest.raises(smc.SmcError, match="times are in years"):
        smc.Pipeline(name).run([3, 4], covariates=dict.fromkeys(["population", "births", "growth"], (1e5, 1e5)))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("measles", {"initial_shares": (0.1, 0.9)}, "give 4 shares"),
        ("measles", {"initial_shares": (0, 0, 0, 0)}, "give 4 shares"),
        ("measles", {"amplitude": 1.2}, "amplitude is 1.2"),
        ("cholera", {"log_transmission": 3.0}, "4 or more coefficients"),
        ("cholera", {"log_environment": (1, 2, 3, np.nan)}, "4 or more coefficients"),
    ],
)
def test_a_bad_option_is_named(name, options, message):
    with pytest.raises(smc.SmcError, match=message):
        smc.Pipeline(name, **options)
