"""Two published models at their published estimates, as `pypomp` defines them. Time is in years.

Both read their covariates at the start of a sub-step, by linear interpolation in tables that `pypomp` supplies.
"""

import functools
import math
import operator

import attrs
import numpy as np
from scipy.special import ndtr

import smcframe as smc
from smcframe.distributions import Distribution, EulerMultinomial, Gamma, Normal, Poisson

FLOOR = 1e-18
"""The least likelihood of an observation, in both papers' code."""
SCHOOL_TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))
SHARE_IN_TERM, SCHOOL_ENTRY = 0.7589, 251 / 365


@attrs.frozen
class ReportedDeaths(Distribution):
    """A normal density plus the floor. A particle with a compartment that has been negative gets the floor alone."""

    loc: float
    scale: float
    violations: float

    def log_prob(self, value):
        floored = np.logaddexp(Normal(self.loc, self.scale).log_prob(value), math.log(FLOOR))
        return np.where(self.violations > 0, math.log(FLOOR), floored)

    def sample(self, noise):
        return Normal(self.loc, self.scale).sample(noise)


@attrs.frozen
class ReportedCases(Distribution):
    """A normal variable, rounded to a count."""

    loc: float
    scale: float
    discrete = True

    def log_prob(self, value):
        below, above = (ndtr((value + half - self.loc) / self.scale) for half in (-0.5, 0.5))
        return np.log(above - np.where(value > 0, below, 0.0) + FLOOR)

    def sample(self, noise):
        return np.round(np.maximum(Normal(self.loc, self.scale).sample(noise), 0.0))


@attrs.frozen
class Cholera(smc.Model):
    """Monthly deaths in Dacca, 1891 to 1940 (King, Ionides, Pascual and Bouma, 2008)."""

    years: np.ndarray
    population: np.ndarray
    growth: np.ndarray
    trend: np.ndarray
    splines: np.ndarray
    recovery: float = 20.8
    waning: float = 19.1
    mild_waning: float = 0.0
    fatality: float = 0.06
    mortality: float = 0.02
    severe_share: float = 1.0
    alpha: float = 1.0
    slope: float = -0.00498
    noise: float = 3.13
    error: float = 0.23
    log_contact: tuple = (0.747, 6.38, -3.44, 4.23, 3.33, 4.55)
    log_reservoir: tuple = tuple(map(math.log, (0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124)))
    shares: tuple = (0.621, 0.378, 0.0, 0.000843, 0.000972, 1.16e-7)

    max_substep = 1 / 240
    accumulators = ("deaths",)

    @classmethod
    def of(cls, table, **changes):
        columns = [table["time"], table["pop"], table["dpopdt"], table["trend"]]
        return cls(*map(np.array, columns), np.array([table[f"seas{n}"] for n in range(1, 7)]), **changes)

    def initial(self, step):
        scale = np.interp(step.time, self.years, self.population) / sum(self.shares)
        shares = zip(("S", "I", "Y", "R1", "R2", "R3"), self.shares, strict=True)
        return {name: scale * share for name, share in shares} | {"deaths": 0.0, "violations": 0.0}

    def transition(self, x, step):
        dt = step.dt
        tables = self.population, self.growth, self.trend, *self.splines
        population, growth, trend, *splines = (np.interp(step.start, self.years, each) for each in tables)
        contact = np.exp(self.slope * trend + sum(a * b for a, b in zip(self.log_contact, splines, strict=True)))
        reservoir = np.exp(sum(a * b for a, b in zip(self.log_reservoir, splines, strict=True)))
        noisy_contact = step.draw(Normal(contact, self.noise / np.sqrt(dt)))
        infections = (reservoir + noisy_contact * (x["I"] / population) ** self.alpha) * x["S"]
        onward = 3 * self.waning
        flows = {
            "S": growth + self.mortality * population - infections + onward * x["R3"] + self.mild_waning * x["Y"],
            "I": self.severe_share * infections - (self.fatality + self.recovery) * x["I"],
            "Y": (1 - self.severe_share) * infections - self.mild_waning * x["Y"],
            "R1": self.recovery * x["I"] - onward * x["R1"],
            "R2": onward * (x["R1"] - x["R2"]),
            "R3": onward * (x["R2"] - x["R3"]),
        }
        new = {name: x[name] + (flow - self.mortality * x[name]) * dt for name, flow in flows.items()}
        new["deaths"] = x["deaths"] + self.fatality * x["I"] * dt
        is_negative = functools.reduce(operator.or_, (value < 0 for value in new.values()))
        kept = {name: np.maximum(value, 0.0) for name, value in new.items()}
        return kept | {"violations": x["violations"] + is_negative}

    def observation(self, x, step):
        return ReportedDeaths(x["deaths"], self.error * x["deaths"] + FLOOR, x["violations"])


@attrs.frozen
class Measles(smc.Model):
    """Weekly cases in London, 1950 to 1963 (He, Ionides and King, 2010)."""

    years: np.ndarray
    population: np.ndarray
    births: np.ndarray
    reproduction: float = 56.8
    onset: float = 28.9
    recovery: float = 30.4
    mortality: float = 0.02
    alpha: float = 0.976
    visitors: float = 2.9
    noise: float = 0.0878
    cohort: float = 0.557
    amplitude: float = 0.554
    reporting: float = 0.488
    dispersion: float = 0.116
    shares: tuple = (0.0297, 5.17e-5, 5.14e-5, 0.97)

    max_substep = 1 / 365.25
    accumulators = ("cases", "W")

    @classmethod
    def of(cls, table, **changes):
        return cls(*(np.array(table[name]) for name in ("time", "pop", "birthrate")), **changes)

    def initial(self, step):
        scale = np.interp(step.time, self.years, self.population) / sum(self.shares)
        counts = {name: np.round(scale * share) for name, share in zip("SEIR", self.shares, strict=True)}
        return counts | {"cases": 0, "W": 0.0}

    def transition(self, x, step):
        dt = step.dt
        start = step.start
        population, births = (np.interp(start, self.years, each) for each in (self.population, self.births))
        season = start - np.floor(start)
        entrants = np.where(np.abs(season - SCHOOL_ENTRY) < dt / 2, self.cohort, 0.0) + (1 - self.cohort) * dt
        day = 365.25 * season
        in_term = functools.reduce(operator.or_, ((first <= day) & (day <= last) for first, last in SCHOOL_TERMS))
        forcing = 1 + self.amplitude * np.where(in_term, 1 / SHARE_IN_TERM - 1, -1.0)
        contact = self.reproduction * forcing * -np.expm1(-(self.recovery + self.mortality) * dt) / dt
        noisy_dt = step.draw(Gamma(dt / self.noise**2, self.noise**2))
        force = contact / (population * dt) * (x["I"] + self.visitors) ** self.alpha * noisy_dt
        new, arriving = {}, step.draw(Poisson(births * entrants))
        for name, rate in {"S": force, "E": self.onset, "I": self.recovery}.items():
            leaving = step.draw(EulerMultinomial(x[name], [rate, self.mortality], dt))
            new[name] = x[name] + arriving - leaving[0] - leaving[1]
            arriving = leaving[0]
        # The likelihood needs neither R nor W, but pypomp's model carries them.
        carried = {"R": population - sum(new.values()), "W": x["W"] + (noisy_dt - dt) / self.noise}
        return new | carried | {"cases": x["cases"] + arriving}

    def observation(self, x, step):
        mean = self.reporting * x["cases"]
        return ReportedCases(mean, np.sqrt(mean * (1 - self.reporting + self.dispersion**2 * mean)) + FLOOR)


MODELS = {"Dacca": Cholera, "measles": Measles}
