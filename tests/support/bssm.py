"""The two examples of the psi-APF in the R package bssm, with the data that R's `set.seed(1)` gives them."""

import attrs
import numpy as np
from scipy import signal, special

import smcframe as smc
from smcframe.distributions import Normal


def r_normals(count, seed=1):
    """R's default `rnorm`: the Mersenne twister, seeded by a congruence, with two uniforms inverted for each draw."""
    words = []
    for _ in range(50 + 625):
        seed = (69069 * seed + 1) % 2**32
        words.append(seed)
    twister = np.random.MT19937()
    twister.state = {"bit_generator": "MT19937", "state": {"key": np.array(words[51:], np.uint32), "pos": 624}}
    first, second = twister.random_raw(2 * count).reshape(count, 2).T / 2**32
    return special.ndtri((np.floor(2**27 * first) + second) / 2**27)


@attrs.frozen
class Exponential(smc.Model):
    """An autoregression that is seen through its exponential."""

    def initial(self, step):
        return {"x": Normal(0, 0.1 / np.sqrt(1 - 0.95**2))}

    def transition(self, x, step):
        return {"x": Normal(0.95 * x["x"], 0.1)}

    def observation(self, x, step):
        return Normal(np.exp(x["x"]), 1.0)


def grown(size, logit):
    factor = np.exp(0.1 / (1 + np.exp(-logit)))
    return 500 * size * factor / (500 + size * (factor - 1))


@attrs.frozen
class Growth(smc.Model):
    """Logistic growth at a wandering rate. The prior is of the first observed state, so the first step stays still."""

    def initial(self, step):
        return {"logit": Normal(-1.5, 1.0), "size": Normal(50.0, 10.0)}

    def transition(self, x, step):
        moves = step.covariates["moves"]
        change = step.draw(Normal(grown(x["size"], x["logit"]) - x["size"], 1.0))
        return {"logit": x["logit"] + moves * step.draw(Normal(0, 0.05)), "size": x["size"] + moves * change}

    def observation(self, x, step):
        return Normal(x["size"], 1.0)


def exponential():
    """The model, the data, their keywords, and bssm's mean log-likelihood and its deviation with 100 particles."""
    normals = r_normals(318)  # arima.sim discards its first 118 values
    x = signal.lfilter([1.0], [1.0, -0.95], 0.1 * normals[:218])[118:]
    return Exponential(), np.exp(x) + normals[218:], {}, -143.596, 0.093


def growth():
    """As `exponential`."""
    walk, shocks, errors = np.split(r_normals(898), [299, 598])
    sizes = [50.0]
    for logit, shock in zip(np.cumsum([-1.5, *(0.05 * walk)]), shocks, strict=False):
        sizes.append(grown(sizes[-1], logit) + shock)
    return Growth(), sizes + errors, {"covariates": {"moves": np.sign(np.arange(300.0))}}, -606.214, 0.043
