"""A trend and a season held as factors, with a nonlinear transition (Kitagawa, 1998, equations 45 to 49).

Each has the options of its additive twin, which speak of its log, and reports that log under its own name.
"""

from __future__ import annotations

import itertools
import operator
from typing import Any

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Distribution
from smcframe_models import components
from smcframe_models.fields import checked, one_of, whole


class _Factor(components.Recursion):
    __slots__ = ()

    def _first_logs(self, name: str, step: smc.Step) -> list[Any]:
        """The additive twin's x0, newest first."""
        start = super().start(name, step)
        drawn = {key: step.draw(each) if isinstance(each, Distribution) else each for key, each in start.items()}
        return self._values(name, drawn)

    def _shock(self, step: smc.Step) -> Any:
        return np.exp(step.draw(self.noise.around(0.0, np.sqrt(self.tau2))))

    def retreat(self, name: str, x: smc.State, step: smc.Step) -> None:
        return None

    def term(self, name: str, x: smc.State, step: smc.Step) -> Any:
        return np.log(x[f"{name}_factor"])

    def report(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return {name: self.term(name, x, step)}


@attrs.frozen(kw_only=True)
class TrendFactor(_Factor, components.Trend):
    """T[t] = T[t-1] G[t] and G[t] = G[t-1] V[t], held as `<name>_factor` and `<name>_growth`."""

    order: int = checked(whole(2, 2), 2)

    def start(self, name: str, step: smc.Step) -> dict[str, Any]:
        level, before = self._first_logs(name, step)
        return {f"{name}_factor": np.exp(level), f"{name}_growth": np.exp(level - before)}

    def advance(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        growth = x[f"{name}_growth"] * self._shock(step)
        return {f"{name}_factor": x[f"{name}_factor"] * growth, f"{name}_growth": growth}


@attrs.frozen(kw_only=True)
class SeasonalFactor(_Factor, components.Seasonal):
    """S[t] = U[t] / (S[t-1] ... S[t-period+1]), held as `<name>_factor`.

    The vector `<name>_products` holds S[t-1] ... S[t-k], for k from period - 2 down to 1.
    """

    form: str = checked(one_of("sum"), "sum")
    whole_period: bool = checked(one_of(False), False)

    def start(self, name: str, step: smc.Step) -> dict[str, Any]:
        newest, *older = map(np.exp, self._first_logs(name, step))
        return _season(name, newest, list(itertools.accumulate(older, operator.mul))[::-1])

    def advance(self, name: str, x: smc.State, step: smc.Step) -> dict[str, Any]:
        last = x[f"{name}_factor"]
        whole_product, *products = [*(last * x[f"{name}_products"][row] for row in range(self.period - 2)), last]
        return _season(name, self._shock(step) / whole_product, products)


def _season(name: str, factor: Any, products: list[Any]) -> dict[str, Any]:
    return {f"{name}_factor": factor} | ({f"{name}_products": smc.stack(products)} if products else {})
