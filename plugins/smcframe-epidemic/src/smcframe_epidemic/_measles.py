"""Measles in a town before vaccination: the SEIR model of He, Ionides and King (2010)."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Censored, Distribution, EulerMultinomial, Floored, Gamma, Normal, Poisson, Rounded
from smcframe_epidemic._fields import not_negative, positive, share, shares
from smcframe_epidemic._years import require_years

_YEAR = 365.25
_TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))
"""The first and last days of the year in each of England's school terms."""
_IN_TERM = 0.7589
"""The share of the year that they cover."""
_SCHOOL_ENTRY = 251 / 365
_TINY = 1e-18


@attrs.frozen(kw_only=True)
class Measles(smc.Model):
    """Endemic measles, driven by births and school terms. Times are in years, and the defaults are London's.

    It reads the covariates `population`, and `births`: how many children become susceptible in a year.

    Attributes:
        reproduction: R0, the basic reproduction number, averaged over the year.
        amplitude: The share by which transmission in the holidays is below that average.
        mixing: Alpha, the power of the number infectious in the force of infection.
        visitors: Iota, the mean number of infectious visitors.
        noise: Sigma-SE, the intensity of the gamma white noise in transmission.
        onset: Sigma, one over the mean latent time.
        recovery: Gamma, one over the mean infectious time.
        mortality: Mu, the death rate.
        cohort: The share of each year's children who all arrive on the first day of school.
        reporting: Rho, the share of cases that is reported.
        overdispersion: Psi. A report with mean m has the variance m (1 - reporting + psi² m).
        initial_shares: The shares that are susceptible, exposed, infectious and removed at t0.
        max_substep: The longest time for which the rates are held still.
    """

    reproduction: float = positive(56.8)
    amplitude: float = share(0.554)
    mixing: float = positive(0.976)
    visitors: float = not_negative(2.9)
    noise: float = positive(0.0878)
    onset: float = positive(28.9)
    recovery: float = positive(30.4)
    mortality: float = not_negative(0.02)
    cohort: float = share(0.557)
    reporting: float = share(0.488)
    overdispersion: float = not_negative(0.116)
    initial_shares: tuple[float, ...] = shares(0.0297, 5.17e-5, 5.14e-5, 0.97)
    max_substep: float = positive(1 / _YEAR)

    accumulators = ("cases",)

    def initial(self, step: smc.Step) -> smc.State:
        require_years(step)
        people = step.covariates["population"] / sum(self.initial_shares)
        susceptible, exposed, infectious, _ = (np.rint(people * each) for each in self.initial_shares)
        return {"susceptible": susceptible, "exposed": exposed, "infectious": infectious, "cases": 0}

    def transition(self, x: smc.State, step: smc.Step) -> smc.State:
        contacts = (x["infectious"] + self.visitors) ** self.mixing / step.covariates["population"]
        wobble = step.draw(Gamma(step.dt / self.noise**2, self.noise**2)) / step.dt
        rates = {"susceptible": self._transmission(step) * contacts * wobble, "exposed": self.onset}
        new, arrivals = {}, step.draw(Poisson(self._births(step)))
        for name, rate in (rates | {"infectious": self.recovery}).items():
            onward, deaths = step.draw(EulerMultinomial(x[name], [rate, self.mortality], step.dt))
            new[name], arrivals = x[name] + arrivals - onward - deaths, onward
        return new | {"cases": x["cases"] + arrivals}  # a case is counted as it recovers

    def observation(self, x: smc.State, step: smc.Step) -> Distribution:
        mean = self.reporting * x["cases"]
        spread = np.sqrt(mean * (1 - self.reporting + self.overdispersion**2 * mean))
        return Floored(Censored(Rounded(Normal(mean, spread + _TINY)), low=0), _TINY)

    def _transmission(self, step: smc.Step) -> Any:
        day = step.start % 1 * _YEAR
        in_term = functools.reduce(np.logical_or, [(day >= first) & (day <= last) for first, last in _TERMS])
        season = 1 + self.amplitude * np.where(in_term, (1 - _IN_TERM) / _IN_TERM, -1.0)
        # In whole sub-steps, a case lasts a little longer than one over its rate of leaving.
        leaving = -np.expm1(-(self.recovery + self.mortality) * step.dt) / step.dt
        return self.reproduction * season * leaving

    def _births(self, step: smc.Step) -> Any:
        """The mean number of children who arrive in this sub-step."""
        is_entry = np.abs(step.start % 1 - _SCHOOL_ENTRY) < step.dt / 2
        return step.covariates["births"] * ((1 - self.cohort) * step.dt + self.cohort * is_entry)
