"""Notices a model whose code was edited, by trying it on stored particles with fixed noise.

What the model gives is compared, and not its source: a new comment or a new Python changes nothing, while a changed
constant in a helper function is caught.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator, Mapping

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context
from smcframe.engine.method import Method
from smcframe.engine.parallel import Communicator
from smcframe.engine.partition import Share
from smcframe.engine.plan import Plan
from smcframe.engine.step import first_cloud, next_cloud
from smcframe.engine.table import Key
from smcframe.errors import SmcError, warn
from smcframe.model.arithmetic import is_arithmetic
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.result.io.datasets import below, under

_METHODS = ("initial", "transition", "observation", "derived", "backward", "proposal")
_SELDOM_RANDOM = ("observation", "derived")
_RANDOMNESS, _OTHER_RANDOMNESS = Randomness(0, ("behaviour",)), Randomness(1, ("behaviour",))
_ROUNDING, _ACCURACY = 1e-10, 1e-6
"""The room left for another processor, and for another version's special functions."""
_PROPOSAL_STEPS = 4

_Sums = np.ndarray
"""A row of `_summed` for each method: NaN if it was not tried, or failed."""


class ModelFingerprint:
    """A few particles, and sums of what each of the model's methods made of them at some steps.

    With a run's `context`, its proposal is tried too, and so a model's `guide` and `look_ahead`.
    """

    def __init__(
        self, dynamics: Dynamics, arrays: Mapping[Key, np.ndarray] | None = None, context: Context | None = None
    ) -> None:
        self._dynamics, self._context = Dynamics(dynamics.model, dynamics.signature), context
        own = below(("behaviour",), arrays or {})
        self._inputs = {name: array for (name,), array in below(("inputs",), own).items()}
        self._sums: dict[int, _Sums] = {}
        if own:
            self._sums = dict(zip(own["steps",].tolist(), own["sums",], strict=True))

    def arrays(self) -> dict[Key, np.ndarray]:
        arrays: dict[Key, np.ndarray] = {("inputs", name): array for name, array in self._inputs.items()}
        arrays["steps",] = np.array(list(self._sums), np.int64)
        arrays["sums",] = np.array(list(self._sums.values()))
        return under(("behaviour",), arrays)

    def extend(self, series: Series, t: int, particles: int, seconds: float, cloud: Arrays | None = None) -> None:
        """Tries more of the steps up to `t`, for about `seconds` of the processor's time."""
        if not self._inputs:
            self._inputs = self._first_inputs(series, min(16, max(2, particles // 16)), cloud or {})
        steps = dict.fromkeys([0, t, *_earlier_steps(t)])
        self._sums = {step: sums for step, sums in self._sums.items() if step in steps}
        end = None
        for step in steps:
            if step not in self._sums:
                self._sums[step] = self._try(series, step)
                if step:  # the first tries may have loaded kernels
                    end = end or time.thread_time() + seconds
                    if time.thread_time() > end:
                        break

    def forget(self, t: int) -> None:
        """Drops the tries of the steps after `t`, and that of x0, which depends on the first row."""
        self._sums = {step: sums for step, sums in self._sums.items() if 0 < step <= t}

    def differences(self, series: Series, same_noise: bool) -> list[str]:
        """What the model now does otherwise. Another version's noise cannot be compared, but its densities can."""
        name, carried = type(self._dynamics.model).__name__, self._dynamics.signature.carried
        was = {each: array.shape[:-1] for each, array in self._inputs.items()}
        if was != (now := {each: component.rows for each, component in carried.items()}):
            return [f"the model {name} had the components {was} and now has {now}"]
        unchecked: set[str] = set()
        for t, sums in sorted(self._sums.items()):
            found = self._try(series, t)
            if changed := _changed(sums, found, _ROUNDING if same_noise else _ACCURACY):
                # A method that does not repeat itself is no witness.
                again = self._try(series, t, _RANDOMNESS if same_noise else _OTHER_RANDOMNESS)
                unchecked |= set(_changed(found, again, _ROUNDING))
                unchecked |= {method for method in changed if not (same_noise or method in _SELDOM_RANDOM)}
                for method in (each for each in changed if each not in unchecked):
                    return [f"its behaviour has changed: {_called(name, method)} gives other values at step {t}"]
            if not same_noise:
                self._sums[t] = found  # the next commit is this version's
        if unchecked:
            _warn_unchecked([_called(name, method) for method in _METHODS if method in unchecked], same_noise)
        return []

    def _first_inputs(self, series: Series, size: int, cloud: Arrays) -> Arrays:
        """Draws of x0, which are spread widely, and particles from the cloud, which are typical."""
        with np.errstate(all="ignore"):
            first = self._dynamics.initial(series.moment(0), Batch(_RANDOMNESS, 0, size))
        if not all(name in cloud and cloud[name].shape[:-1] == a.shape[:-1] for name, a in first.items()):
            return first
        picks = np.linspace(0, next(iter(cloud.values())).shape[-1] - 1, size).astype(int)
        return {name: np.concatenate([a, cloud[name][..., picks].astype(a.dtype)], -1) for name, a in first.items()}

    def _try(self, series: Series, t: int, randomness: Randomness = _RANDOMNESS) -> _Sums:
        dynamics = self._dynamics
        x = self._inputs
        moment = self._moment(series, t)
        batch = Batch(randomness, 0, next(iter(x.values())).shape[-1])
        calls = {
            "transition": lambda: dynamics.transition(x, moment, batch),
            "observation": lambda: {"": dynamics.log_likelihood(x, moment, batch)},
            "derived": lambda: dynamics.derived(x, moment, batch),
        }
        if self._context and isinstance(self._context.proposal, Method) and not is_arithmetic(dynamics.model):
            del calls["transition"]  # it may be a costly simulator
        if "backward" in dynamics.signature.uses:
            calls["backward"] = lambda: dynamics.backward(x, moment, batch)
        if self._context and not self._context.proposal.is_transition and t <= _PROPOSAL_STEPS:
            calls["proposal"] = lambda: self._proposed(series.moment(t), batch)
        sums = np.full((len(_METHODS), 2), np.nan)
        for method, call in (calls if t else {"initial": lambda: dynamics.initial(moment, batch)}).items():
            # These particles need not be possible at this step, and the run's own checks are elsewhere.
            with np.errstate(all="ignore"), contextlib.suppress(Exception):
                sums[_METHODS.index(method)] = _summed(call())
        return sums

    def _proposed(self, moment: Moment, batch: Batch) -> Arrays:
        """One step of a small filter, from x0."""
        assert self._context
        size = batch.size * self._context.proposal.offspring
        share = Share(size, size, Communicator())
        small = attrs.evolve(self._context, dynamics=self._dynamics, backend=None, share=share, threshold=1.0)
        small.randomness = batch.randomness
        cloud, increment = next_cloud(first_cloud(small), moment, small)
        return cloud.arrays | {"": np.append(cloud.weights.log, increment)}

    def _moment(self, series: Series, t: int) -> Moment:
        moment = series.moment(t)
        if names := self._dynamics.moments:
            moment.moments = {name: _moments(self._inputs[name]) for name in names}
        return moment


def proposing(plan: Plan, dynamics: Dynamics, series: Series) -> Context | None:
    """A context in which to try the plan's proposal, for a job that has no run of its own."""
    share = Share(plan.cloud_size, plan.block_size, Communicator())
    context = Context(dynamics, series, share, _RANDOMNESS, plan.proposal, plan.resampler, 1.0)
    try:
        with np.errstate(all="ignore"):
            context.proposal = plan.proposal.prepare(context)
            context.resampler = plan.resampler.prepare(context)
    except SmcError:
        return None  # the runs will say why
    return context


def same_noise(stored: Mapping[str, str], now: Mapping[str, str]) -> bool:
    """Whether two environments draw the same random numbers, but for rounding."""
    return all(stored.get(name) == now[name] for name in ("smcframe", "numpy", "scipy"))


def _called(model: str, method: str) -> str:
    return f"the proposal for {model}" if method == "proposal" else f"{model}.{method}"


def _warn_unchecked(methods: list[str], same_noise: bool) -> None:
    names = " and ".join(methods)
    warn(
        f"{names} gave other values each time, so an edit there would go unnoticed: use step.rng for any noise."
        if same_noise
        else f"{names} gave other draws than were stored. The change of versions may be why, so the run carries on: "
        "if you have edited the model too, start afresh in another folder."
    )


def _earlier_steps(last: int) -> Iterator[int]:
    """The first 128, then 64 in each doubling."""
    t = 1
    while t < last:
        yield t
        t += 1 << max(t.bit_length() - 7, 0)


def _moments(values: np.ndarray) -> tuple[float | np.ndarray, ...]:
    return tuple(each.item() if values.ndim == 1 else each[..., None] for each in (values.mean(-1), values.var(-1)))


def _summed(arrays: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """A sum with a different weight for each value, and the scale of its rounding. No value can swamp the rest."""
    values = np.concatenate([np.empty(0), *(arrays[name].ravel() for name in sorted(arrays))])
    values = np.arcsinh(np.clip(values, -1e300, 1e300))
    return float(np.sum(values * (2 + np.cos(np.arange(len(values)))))), float(np.abs(values).sum())


def _changed(was: _Sums, now: _Sums, tolerance: float) -> list[str]:
    """What gave nothing before, such as a `backward` that has since been added, cannot have changed."""
    same = np.isnan(was[:, 0]) | (np.abs(was[:, 0] - now[:, 0]) <= tolerance * was[:, 1])
    return [method for method, agrees in zip(_METHODS, same, strict=True) if not agrees]
