"""Notices a model whose code was edited, by trying it on stored particles with fixed noise.

What the model gives is compared, and not its source: a new comment or a new Python changes nothing, while a changed
constant in a helper function is caught.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping

import numpy as np

from smcframe.engine.cloud import Arrays
from smcframe.engine.table import Key
from smcframe.errors import SmcError, warn
from smcframe.model.dynamics import Dynamics
from smcframe.model.randomness import Batch, Randomness
from smcframe.model.series import Series
from smcframe.model.step import Moment
from smcframe.storage.datasets import below

_METHODS = ("initial", "transition", "observation", "derived", "backward")
_RANDOMNESS = Randomness(0, ("behaviour",))
_TOLERANCE = 1e-10
"""Leaves room for another processor's rounding."""


class Behaviour:
    """A few particles, and sums of what each of the model's methods made of them at some steps."""

    def __init__(self, dynamics: Dynamics, arrays: Mapping[Key, np.ndarray] | None = None) -> None:
        self._dynamics = Dynamics(dynamics.model, dynamics.signature)
        own = below(("behaviour",), arrays or {})
        self._inputs = {name: array for (name,), array in below(("inputs",), own).items()}
        self._sums: dict[int, np.ndarray] = {}
        if own:
            self._sums = dict(zip(own["steps",].tolist(), own["sums",], strict=True))

    def arrays(self) -> dict[Key, np.ndarray]:
        arrays: dict[Key, np.ndarray] = {("behaviour", "inputs", name): a for name, a in self._inputs.items()}
        arrays["behaviour", "steps"] = np.array(list(self._sums), np.int64)
        arrays["behaviour", "sums"] = np.array(list(self._sums.values()))
        return arrays

    def extend(self, series: Series, t: int, particles: int, seconds: float, cloud: Arrays | None = None) -> None:
        """Tries more of the steps up to `t`, for about `seconds` of the processor's time."""
        if not self._inputs:
            self._inputs = self._first_inputs(series, min(16, max(1, particles // 64)), cloud or {})
            self._sums = {0: self._try(series, 0)}
        end = None
        for step in _steps(t):
            if step not in self._sums:
                self._sums[step] = self._try(series, step)
                end = end or time.thread_time() + seconds  # the first try may have loaded kernels
                if time.thread_time() > end:
                    break

    def differences(self, series: Series, same_noise: bool) -> list[str]:
        """What the model now does otherwise. Another version's noise cannot be compared, but its densities can."""
        name, carried = type(self._dynamics.model).__name__, self._dynamics.signature.carried
        was = {each: array.shape[:-1] for each, array in self._inputs.items()}
        if was != (now := {each: component.rows for each, component in carried.items()}):
            return [f"the model {name} had the components {was} and now has {now}"]
        for t, sums in self._sums.items():
            found = self._try(series, t)
            changed = [m for m in _changed(sums, found) if same_noise or m in ("observation", "derived")]
            if "backward" in changed and not sums[_METHODS.index("backward")].any():
                changed.remove("backward")  # it was added, so nothing has used it
            if changed and _changed(found, self._try(series, t)):
                warn(f"{name} gives other values each time, so edits to it go unnoticed: use step.rng for its noise.")
                break
            if changed:
                return [f"the model's behaviour has changed: {name}.{changed[0]} gives other values at step {t}"]
        return []

    def _first_inputs(self, series: Series, size: int, cloud: Arrays) -> Arrays:
        """Draws of x0, which are spread widely, and particles from the cloud, which are typical."""
        with np.errstate(all="ignore"):
            first = self._dynamics.initial(series.moment(0), Batch(_RANDOMNESS, 0, size))
        if not all(name in cloud and cloud[name].shape[:-1] == a.shape[:-1] for name, a in first.items()):
            return first
        picks = np.linspace(0, next(iter(cloud.values())).shape[-1] - 1, size).astype(int)
        return {name: np.concatenate([a, cloud[name][..., picks].astype(a.dtype)], -1) for name, a in first.items()}

    def _try(self, series: Series, t: int) -> np.ndarray:
        dynamics, x, moment = self._dynamics, self._inputs, self._moment(series, t)
        batch, sums = Batch(_RANDOMNESS, 0, next(iter(x.values())).shape[-1]), np.zeros((len(_METHODS), 2))
        calls = {
            "transition": lambda: dynamics.transition(x, moment, batch),
            "observation": lambda: {"": dynamics.log_likelihood(x, moment, batch)},
            "derived": lambda: dynamics.derived(x, moment, batch),
            "backward": lambda: dynamics.backward(x, moment, batch) if "backward" in dynamics.signature.uses else {},
        }
        with np.errstate(all="ignore"):
            for method, call in (calls if t else {"initial": lambda: dynamics.initial(moment, batch)}).items():
                try:
                    sums[_METHODS.index(method)] = _summed(call())
                except SmcError:  # these particles need not be possible at this step
                    sums[_METHODS.index(method)] = np.nan
        return sums

    def _moment(self, series: Series, t: int) -> Moment:
        moment = series.moment(t)
        if names := self._dynamics.moments:
            moment.moments = {name: _moments(self._inputs[name]) for name in names}
        return moment


def same_noise(stored: Mapping[str, str], now: Mapping[str, str]) -> bool:
    """Whether two environments draw the same random numbers, but for rounding."""
    return all(stored.get(name) == now[name] for name in ("smcframe", "numpy", "scipy"))


def _steps(last: int) -> Iterator[int]:
    """The last step, then the first 128, then 64 in each doubling."""
    yield last
    t = 1
    while t < last:
        yield t
        t += 1 << max(t.bit_length() - 7, 0)


def _moments(values: np.ndarray) -> tuple[float | np.ndarray, ...]:
    return tuple(each.item() if values.ndim == 1 else each[:, None] for each in (values.mean(-1), values.var(-1)))


def _summed(arrays: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """A sum with a different weight for each value, and the scale of its rounding. No value can swamp the rest."""
    values = np.concatenate([np.empty(0), *(arrays[name].ravel() for name in sorted(arrays))])
    values = np.arcsinh(np.clip(values, -1e300, 1e300))
    return float(np.sum(values * (2 + np.cos(np.arange(len(values)))))), float(np.abs(values).sum())


def _changed(was: np.ndarray, now: np.ndarray) -> list[str]:
    same = (np.abs(was[:, 0] - now[:, 0]) <= _TOLERANCE * was[:, 1]) | (np.isnan(was) & np.isnan(now))[:, 0]
    return [method for method, agrees in zip(_METHODS, same, strict=True) if not agrees]
