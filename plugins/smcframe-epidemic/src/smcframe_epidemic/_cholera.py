"""Cholera deaths in a district of Bengal: the diffusion model of King, Ionides, Pascual and Bouma (2008)."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Distribution, Floored, Normal
from smcframe_epidemic._fields import finite, not_negative, positive, share, shares, vector
from smcframe_epidemic._years import require_years

_IMMUNE = ("immune_1", "immune_2", "immune_3")
"""Immunity passes through three stages, so that its length has a gamma distribution."""
_COMPARTMENTS = ("susceptible", "infectious", "mild", *_IMMUNE)
_FIRST_PEAK = 1 / 12
"""The time of year at which the first spline peaks."""
_TINY = 1e-18


def _season(*default: float) -> Any:
    return vector(lambda items: len(items) >= 4, "4 or more coefficients of a periodic spline", default)


@attrs.frozen(kw_only=True)
class Cholera(smc.Model):
    """Endemic cholera, caught from cases and from the environment. Times are in years, and the defaults are Dacca's.

    It reads the covariates `population`, and `growth`: the change in the population in a year.

    Attributes:
        log_transmission: The seasonal spline of the log of beta, the rate of transmission from cases.
        log_environment: The same for omega, the force of infection from the environment.
        trend: The change in log beta in a year.
        trend_origin: The time at which that trend is zero.
        noise: The intensity of the white noise in beta.
        mixing: Alpha, the power of the share infectious in the force of infection.
        severe: The share of infections that are severe. The others are mild, and do not spread.
        recovery: Gamma, the rate of recovery from a severe infection.
        fatality: The death rate from cholera among severe cases.
        waning: Epsilon, one over the mean length of immunity after a severe infection.
        mild_waning: Rho, the same after a mild one.
        mortality: Delta, the death rate from other causes.
        error: Tau, the deviation of the reported deaths, as a share of the true number.
        initial_shares: At t0, the shares that are susceptible, infectious, mild, and in each stage of immunity.
        max_substep: The longest Euler step.
    """

    log_transmission: tuple[float, ...] = _season(0.747, 6.38, -3.44, 4.23, 3.33, 4.55)
    log_environment: tuple[float, ...] = _season(*map(math.log, (0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124)))
    trend: float = finite(-0.00498)
    trend_origin: float = finite(1916.08)
    noise: float = not_negative(3.13)
    mixing: float = positive(1.0)
    severe: float = share(1.0)
    recovery: float = positive(20.8)
    fatality: float = not_negative(0.06)
    waning: float = not_negative(19.1)
    mild_waning: float = not_negative(0.0)
    mortality: float = not_negative(0.02)
    error: float = positive(0.23)
    initial_shares: tuple[float, ...] = shares(0.621, 0.378, 0.0, 0.000843, 0.000972, 1.16e-7)
    max_substep: float = positive(1 / 240)

    accumulators = ("deaths", "overdrawn")

    def initial(self, step: smc.Step) -> smc.State:
        require_years(step)
        people = step.covariates["population"] / sum(self.initial_shares)
        sizes = {name: people * each for name, each in zip(_COMPARTMENTS, self.initial_shares, strict=True)}
        return sizes | {"deaths": 0.0, "overdrawn": 0.0}

    def transition(self, x: smc.State, step: smc.Step) -> smc.State:
        infections = self._force(x, step) * x["susceptible"]
        births = step.covariates["growth"] + self.mortality * step.covariates["population"]
        # The flow into each stage of immunity, and at last the flow out of them.
        flows = [self.recovery * x["infectious"], *(len(_IMMUNE) * self.waning * x[name] for name in _IMMUNE)]
        deaths, relapses = self.fatality * x["infectious"], self.mild_waning * x["mild"]
        slopes = {
            "susceptible": births + flows[-1] + relapses - infections,
            "infectious": self.severe * infections - flows[0] - deaths,
            "mild": (1 - self.severe) * infections - relapses,
        } | {name: flows[at] - flows[at + 1] for at, name in enumerate(_IMMUNE)}
        new = {name: x[name] + (slope - self.mortality * x[name]) * step.dt for name, slope in slopes.items()}
        overdrawn = x["overdrawn"] + sum(size < 0 for size in new.values())
        kept = {name: np.maximum(size, 0.0) for name, size in new.items()}
        return kept | {"deaths": x["deaths"] + deaths * step.dt, "overdrawn": overdrawn}

    def observation(self, x: smc.State, step: smc.Step) -> Distribution:
        # A path on which an Euler step took a compartment below zero reports -1, so real data give it the floor alone.
        is_sound = x["overdrawn"] == 0
        spread = np.where(is_sound, self.error * x["deaths"] + _TINY, 0.01)
        return Floored(Normal(np.where(is_sound, x["deaths"], -1.0), spread), _TINY)

    def _force(self, x: smc.State, step: smc.Step) -> Any:
        season = step.start - _FIRST_PEAK
        log_beta = smc.periodic_spline(season, self.log_transmission) + self.trend * (step.start - self.trend_origin)
        beta = np.exp(log_beta) + self.noise * step.draw(Normal(0, 1)) / np.sqrt(step.dt)
        prevalence = x["infectious"] / step.covariates["population"]
        return np.exp(smc.periodic_spline(season, self.log_environment)) + beta * prevalence**self.mixing
