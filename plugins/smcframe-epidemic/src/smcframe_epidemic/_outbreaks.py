"""In a sub-step dt, each member of a compartment that is left at the rate r leaves with chance 1 - exp(-r dt)."""

from __future__ import annotations

from typing import Any

import attrs

import smcframe as smc
from smcframe.distributions import Distribution, EulerMultinomial, NegativeBinomial
from smcframe.errors import OptionError
from smcframe_epidemic._fields import not_negative, option, people, positive, share


def _check_counted(_: object, field: attrs.Attribute[str], value: str) -> None:
    if value not in ("cases", "infectious"):
        raise OptionError(f"{field.name} is {value!r}: give 'cases' for new cases, or 'infectious' for current ones.")


@attrs.frozen(kw_only=True)
class _Outbreak(smc.Model):
    population: int = people(1)
    transmission: float = not_negative(1.5)
    recovery: float = positive(0.5)
    reporting: float = share(1.0)
    dispersion: float = option(float, lambda value: value > 0, "a positive number, or inf for Poisson counts", 20.0)
    background: float = not_negative(0.01)
    infectious: int = people(0, 1)
    immune: int = people(0, 0)
    counted: str = attrs.field(default="cases", validator=_check_counted)
    max_substep: float = positive(0.1)

    accumulators = ("cases",)

    def __attrs_post_init__(self) -> None:
        if self._susceptible < 0:
            raise OptionError(
                f"The population is {self.population}, but {self.population - self._susceptible} start as infected "
                "or immune: give a larger population, or fewer of those."
            )

    @property
    def _susceptible(self) -> int:
        return self.population - self.infectious - self.immune

    def initial(self, step: smc.Step) -> smc.State:
        return {"susceptible": self._susceptible, "infectious": self.infectious, "removed": self.immune, "cases": 0}

    def observation(self, x: smc.State, step: smc.Step) -> Distribution:
        return NegativeBinomial(self.reporting * x[self.counted] + self.background, self.dispersion)

    def derived(self, x: smc.State, step: smc.Step) -> smc.State:
        return {"reproduction": self.transmission / self.recovery * x["susceptible"] / self.population}

    def _infections(self, x: smc.State, step: smc.Step) -> Any:
        force = self.transmission * x["infectious"] / self.population
        return step.draw(EulerMultinomial(x["susceptible"], force, step.dt))

    def _moved(self, x: smc.State, step: smc.Step, infections: Any, onsets: Any) -> dict[str, Any]:
        recoveries = step.draw(EulerMultinomial(x["infectious"], self.recovery, step.dt))
        return {
            "susceptible": x["susceptible"] - infections,
            "infectious": x["infectious"] + onsets - recoveries,
            "removed": x["removed"] + recoveries,
            "cases": x["cases"] + onsets,
        }


@attrs.frozen(kw_only=True)
class SIR(_Outbreak):
    """An outbreak in which people are susceptible, then infectious, then removed.

    Attributes:
        population: How many people there are.
        transmission: Beta: the infections that one case causes in a unit of time, if all others are susceptible.
        recovery: Gamma: one over the mean time for which a case is infectious.
        reporting: The mean count for each person who could be counted.
        dispersion: The size of the negative binomial: a count's variance is mean + mean² / dispersion.
        background: The mean count when there is nobody to count. Above 0, it keeps a stray report possible.
        infectious: How many are infectious at the start.
        immune: How many are removed at the start.
        counted: `"cases"`, who became infectious since the last row; or `"infectious"`, who are so now.
        max_substep: The longest time for which the rates are held still.
    """

    def transition(self, x: smc.State, step: smc.Step) -> smc.State:
        infections = self._infections(x, step)
        return self._moved(x, step, infections, onsets=infections)


@attrs.frozen(kw_only=True)
class SEIR(_Outbreak):
    """`SIR`, with a stage in which people are infected but not yet infectious.

    Attributes:
        onset: Sigma: one over the mean length of that stage.
        exposed: How many are in it at the start.
    """

    onset: float = positive(1.0)
    exposed: int = people(0, 0)

    @property
    def _susceptible(self) -> int:
        return super()._susceptible - self.exposed

    def initial(self, step: smc.Step) -> smc.State:
        return {**super().initial(step), "exposed": self.exposed}

    def transition(self, x: smc.State, step: smc.Step) -> smc.State:
        infections = self._infections(x, step)
        onsets = step.draw(EulerMultinomial(x["exposed"], self.onset, step.dt))
        return self._moved(x, step, infections, onsets) | {"exposed": x["exposed"] + infections - onsets}
