"""Models made of autoregressions."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Mixture, Normal, Uniform
from smcframe_models import seismogram
from smcframe_models.additive import Additive, for_additive, required
from smcframe_models.components import Autoregression
from smcframe_models.data_defaults import Sample, suited_by
from smcframe_models.fields import NOT_NEGATIVE, PROBABILITY, whole
from smcframe_models.starting import prior_around, short

_MOST_ORDER = 10


def _padded(pair: tuple[float, float], order: int) -> tuple[float, ...]:
    """Stationary coefficients near an AR(2)'s. The last is not zero, so that there is a backward equation."""
    order = whole(1)(order, "order")
    if order <= 2:
        return (0.5,) if order == 1 else pair
    return tuple(-np.convolve([1, -pair[0], -pair[1]], [1, *[0] * (order - 3), -0.1])[1:].round(6))


@suited_by(for_additive)
def ar_outliers(*, order: int = 2, noise: Any = "normal", errors: Any = "cauchy") -> Additive:
    """An autoregression whose heavy-tailed errors take up outliers (Kitagawa, 1996, section 5.1)."""
    ar = Autoregression(coefficients=_padded((1.3, -0.7), order), noise=noise)
    return Additive(ar=ar, errors=errors, sigma2=0.03)


@attrs.frozen(kw_only=True)
class SignalInNoise(Additive):
    """The sum of two autoregressions."""

    background: Autoregression = required(Autoregression())
    signal: Autoregression = required(Autoregression())


def _orders(model: smc.SelfOrganizing, sample: Sample, name: str) -> range:
    """The orders that the AIC may choose from: only the model's own, if the user has settled it."""
    order = len(smc.lookup(model, f"{name}.coefficients"))
    sample.require(20 * order)
    if any(path == "order" or path.startswith(f"{name}.coefficients") for path in sample.given):
        return range(order, order + 1)
    return range(1, _MOST_ORDER + 1)


def _for_seismic(model: smc.SelfOrganizing, sample: Sample) -> dict[str, Any]:
    fit = seismogram.fit(sample.values, _orders(model, sample, "background"), _orders(model, sample, "signal"))
    noise = fit.background.tau2 + fit.sigma2
    strongest = max(np.log10(np.max(fit.signal.tau2) / noise), -2.0)
    return {
        "mean": fit.mean,
        "sigma2": short(fit.sigma2),
        "background.coefficients": fit.background.coefficients,
        "background.tau2": short(float(fit.background.tau2)),
        "signal.coefficients": fit.signal.coefficients,
        **prior_around("signal.tau2", noise, 4.0, -2.0 if fit.starts_quiet else strongest),
    }


@suited_by(_for_seismic)
def seismic(*, order: int = 6, walk: float = 0.09, arrivals: float = 0.01) -> smc.SelfOrganizing:
    """A signal of changing strength, drawn out of steady background noise (Kitagawa, 1998, section 4.2).

    Both are autoregressions. The log10 of `signal.tau2` is a random walk whose steps have the standard
    deviation `walk`. With the probability `arrivals`, a step is instead a leap of up to 6, which helps
    the default filter to follow a sudden arrival. The paper's model has `arrivals=0`: run that with the
    `rao-blackwell` proposal. Unless `order` is given, `suited_to` chooses each order by AIC.
    """
    walk = NOT_NEGATIVE(walk, "walk")
    arrivals = PROBABILITY(arrivals, "arrivals")
    stride = Mixture([1 - arrivals, arrivals], [Normal(0.0, walk), Uniform(0.0, 6.0)]) if arrivals else walk
    both = SignalInNoise(
        background=Autoregression(coefficients=_padded((1.3, -0.5), order)),
        signal=Autoregression(coefficients=_padded((0.9, -0.8), order)),
        sigma2=0.25,
    )
    return smc.SelfOrganizing(both, {"signal.tau2": smc.Unknown(Uniform(-4.0, -2.0), "log10", stride)})
