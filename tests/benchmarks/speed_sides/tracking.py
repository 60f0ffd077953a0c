"""A vehicle followed by radar, satellite fixes and an altimeter: in smcframe, and in a filter written in NumPy.

The radar gives a range, of which one in ten is clutter, and a bearing. The altimeter is compared with a map of the
ground. The three instruments report in turn, at uneven times.
"""

import math

import attrs
import numpy as np
import scipy.special

import smcframe as smc
from smcframe.distributions import Mixture, Normal, Uniform, VonMises

INSTRUMENTS = (("range", "bearing"), ("east", "north"), ("height",))
START = {"x": (-300.0, 10.0), "y": (20.0, 10.0), "speed": (5.0, 1.0), "heading": (math.pi, 0.2)}
DIFFUSION = {"x": 0.5, "y": 0.5, "speed": 0.1, "heading": 0.1}
RANGE_ERROR, FIX_ERROR, HEIGHT_ERROR, CONCENTRATION = 5.0, 8.0, 2.0, 2500.0
CLUTTER, REACH = 0.1, 2000.0
CELLS, CELL = 400, 5.0
GROUND = 30 * np.outer(np.sin(np.arange(CELLS) / 20), np.cos(np.arange(CELLS) / 15))
ROOT_TWO_PI = math.sqrt(2 * math.pi)


def wrapped(angle):
    return (angle + math.pi) % (2 * math.pi) - math.pi


def ground(x, y):
    rows, columns = (np.clip((each / CELL + CELLS / 2).astype(int), 0, CELLS - 1) for each in (x, y))
    return GROUND[rows, columns]


@attrs.frozen
class Vehicle(smc.Model):
    def initial(self, step):
        return {name: Normal(*law) for name, law in START.items()}

    def transition(self, x, step):
        distance, root = x["speed"] * step.dt, np.sqrt(step.dt)
        return {
            "x": Normal(x["x"] + distance * np.cos(x["heading"]), DIFFUSION["x"] * root),
            "y": Normal(x["y"] + distance * np.sin(x["heading"]), DIFFUSION["y"] * root),
            "speed": Normal(x["speed"], DIFFUSION["speed"] * root),
            "heading": wrapped(step.draw(Normal(x["heading"], DIFFUSION["heading"] * root))),
        }

    def observation(self, x, step):
        echo = Normal(np.hypot(x["x"], x["y"]), RANGE_ERROR)
        return {
            "range": Mixture([1 - CLUTTER, CLUTTER], [echo, Uniform(0, REACH)]),
            "bearing": VonMises(np.arctan2(x["y"], x["x"]), CONCENTRATION),
            "east": Normal(x["x"], FIX_ERROR),
            "north": Normal(x["y"], FIX_ERROR),
            "height": Normal(ground(x["x"], x["y"]), HEIGHT_ERROR),
        }


def journey(steps):
    """The times, each time's readings with NaN for the silent instruments, and the true positions."""
    times = np.random.default_rng(1).uniform(0.02, 0.2, steps).cumsum()
    states, observed = smc.simulate(Vehicle(), steps, seed=1, times=times, t0=0.0)
    silence = {name: math.nan for names in INSTRUMENTS for name in names}
    columns = {name: np.asarray(observed[name]).tolist() for name in silence}
    readings = [silence | {name: columns[name][t] for name in INSTRUMENTS[t % 3]} for t in range(steps)]
    return times.tolist(), readings, np.column_stack([states["x"], states["y"]])


class WithSmcframe:
    def __init__(self, size, seed, **summaries):
        self.filter = smc.Pipeline(Vehicle()).particles(size).seed(seed).summaries(**summaries).start(t0=0.0)

    @property
    def log_likelihood(self):
        return self.filter.log_likelihood

    def update(self, reading, time):
        filtered = self.filter.update(reading, time=time).filtered
        return filtered.mean("x"), filtered.mean("y")


class ByHand:
    """The same filter, with systematic resampling when the ESS is below a half. It checks nothing."""

    def __init__(self, size, seed):
        self.size, self.rng, self.time, self.log_likelihood = size, np.random.default_rng(seed), 0.0, 0.0
        means, deviations = np.transpose(list(START.values()))[..., None]
        self.state = means + deviations * self.rng.standard_normal((4, size))
        self.diffusion = np.array(list(DIFFUSION.values()))[:, None]
        self.log_weights, self.total, self.places = np.zeros(size), size, np.arange(size)
        self.radar_constant = CONCENTRATION + math.log(scipy.special.i0e(CONCENTRATION) * 2 * math.pi)

    def update(self, reading, time):
        dt, self.time = time - self.time, time
        x, y, speed, heading = self.state
        distance = speed * dt
        x += distance * np.cos(heading)
        y += distance * np.sin(heading)
        self.state += self.diffusion * math.sqrt(dt) * self.rng.standard_normal((4, self.size))
        heading[:] = wrapped(heading)
        constant = self.weigh(reading, x, y)
        top = self.log_weights.max()
        self.log_weights -= top
        weights = np.exp(self.log_weights)
        total = weights.sum()
        self.log_likelihood += top + math.log(total / self.total) - constant
        self.total = total
        position = self.state[:2] @ weights / total
        if total**2 < weights @ weights * self.size / 2:
            points = (self.places + self.rng.random()) * (total / self.size)
            self.state = self.state.take(weights.cumsum().searchsorted(points), axis=1, mode="clip")
            self.log_weights, self.total = np.zeros(self.size), self.size
        return position

    def weigh(self, reading, x, y):
        """Adds the log density to the weights, but for a constant, whose negative it returns."""
        if not math.isnan(reading["range"]):
            echo = np.exp((reading["range"] - np.hypot(x, y)) ** 2 * (-0.5 / RANGE_ERROR**2))
            self.log_weights += np.log((1 - CLUTTER) / (RANGE_ERROR * ROOT_TWO_PI) * echo + CLUTTER / REACH)
            self.log_weights += CONCENTRATION * np.cos(reading["bearing"] - np.arctan2(y, x))
            return self.radar_constant
        if not math.isnan(reading["east"]):
            self.log_weights -= ((reading["east"] - x) ** 2 + (reading["north"] - y) ** 2) * (0.5 / FIX_ERROR**2)
            return 2 * math.log(FIX_ERROR * ROOT_TWO_PI)
        self.log_weights -= (reading["height"] - ground(x, y)) ** 2 * (0.5 / HEIGHT_ERROR**2)
        return math.log(HEIGHT_ERROR * ROOT_TWO_PI)
