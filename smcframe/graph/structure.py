"""All that is known of a model's structure, each part worked out when it is first asked for."""

from __future__ import annotations

import copy
import functools
import weakref
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.distributions import Distribution
from smcframe.errors import UnknownNameError, UnsupportedError, suggest
from smcframe.graph import autodiff
from smcframe.graph.densities import Factorization
from smcframe.graph.gaussian import GaussianForm
from smcframe.graph.interpreted import mismatch, pinned_mismatch
from smcframe.graph.linearize import Terms
from smcframe.graph.recorder import Recorder, Trace
from smcframe.graph.trace import TraceError, trace
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.model.signature import LAST_Y, PREVIOUS, PREVIOUS_Y
from smcframe.model.step import Step

_RANDOMNESS = Randomness(0, ("structure",))
_known: weakref.WeakKeyDictionary[Dynamics, Structure] = weakref.WeakKeyDictionary()


def structure_of(dynamics: Dynamics, moment: Moment) -> Structure:
    """The structure of a model. `moment` is any one of its series, and shows what covariates there are."""
    if dynamics not in _known:
        _known[dynamics] = Structure(Dynamics(dynamics.model, dynamics.signature, dynamics._tried_on), moment)
    return _known[dynamics]


class Structure:
    """See the package's description."""

    def __init__(self, dynamics: Dynamics, moment: Moment) -> None:
        self._dynamics, self._moment = dynamics, moment
        self._name = type(dynamics.model).__name__
        self._traces: dict[str, Trace | None] = {}
        self._mistraced: set[str] = set()
        self._forms: dict[object, GaussianForm] = {}

    @functools.cached_property
    def initial(self) -> Factorization:
        return self._equation("initial")

    @functools.cached_property
    def transition(self) -> Factorization:
        return self._equation("transition")

    @functools.cached_property
    def backward(self) -> Factorization | None:
        return self._equation("backward") if "backward" in self._dynamics.signature.uses else None

    @functools.cached_property
    def observation_depends_on(self) -> frozenset[str]:
        """The carried arrays that the observation reads: all of them, if it cannot be traced."""
        traced = self._general("score")
        if traced is None:
            return frozenset(name for name in self._dynamics.signature.carried if not name.startswith(LAST_Y))
        return autodiff.state_read(traced.graph, traced.nodes)

    def noise_free(self, x: Arrays, moment: Moment, dynamics: Dynamics | None = None) -> Arrays:
        """The transition into `moment`, with the centre of each distribution in place of its draw."""
        if "rng" in self._dynamics.signature.uses and self._general("transition") is None:
            raise UnsupportedError(
                f"{self._name} draws from step.rng, whose noise has no centre: use step.draw with a distribution."
            )
        batch = Batch(_RANDOMNESS, 0, next(iter(x.values())).shape[-1])
        centred = copy.copy(dynamics if isinstance(dynamics, Recorder) else self._dynamics)
        centred._sample = functools.partial(_centre, centred)  # type: ignore[method-assign]
        return centred.transition(x, moment, batch)

    def linear_gaussian(self) -> GaussianForm:
        """The form of a model that is linear in all its components, with normal noise throughout."""
        return self._form(None, Terms(exact=True, sampling=False))

    def linearised(self, sample_rest: bool = False) -> GaussianForm:
        """The first-order form of a model with normal noise. With `sample_rest`, any other noise is sampled."""
        return self._form(None, Terms(exact=False, sampling=sample_rest))

    def conditionally_linear(self, names: Iterable[str]) -> GaussianForm:
        """The form of the named components, which are linear and Gaussian once all else has been sampled."""
        return self._form(tuple(names), Terms(exact=True, sampling=True))

    def _form(self, names: tuple[str, ...] | None, terms: Terms) -> GaussianForm:
        if (names, terms) not in self._forms:
            vector = self._whole_vector(terms) if names is None else self._named_vector(names)
            self._forms[names, terms] = GaussianForm(self._dynamics, self._at, vector, terms, self._moment)
        return self._forms[names, terms]

    def _whole_vector(self, terms: Terms) -> list[str]:
        carried = self._dynamics.signature.carried
        floats = [name for name, form in carried.items() if not form.integer]
        if not (terms.sampling and floats):
            self._refuse_integers(carried)
        return floats

    def _named_vector(self, names: tuple[str, ...]) -> list[str]:
        signature = self._dynamics.signature
        for name in names:
            if name not in signature.components:
                raise UnknownNameError(f"{self._name} has no component {name!r}. {suggest(name, signature.components)}")
        self._refuse_integers(names)
        vector = {*names, *(PREVIOUS + name for name in names)}
        if "previous_y" in signature.uses:
            drawn = self._at("observe", attrs.evolve(self._moment, t=max(self._moment.t, 1)))[0]
            for _ in drawn.outputs:  # one output may read another's last value
                for name, nodes in drawn.outputs.items():
                    if autodiff.state_read(drawn.graph, nodes) & vector:
                        vector |= {LAST_Y + name, PREVIOUS_Y + name}
        return [name for name in signature.carried if name in vector]

    def _refuse_integers(self, names: Iterable[str]) -> None:
        for name in names:
            if self._dynamics.signature.carried[name].integer:
                raise UnsupportedError(f"In {self._name}.transition, {name!r} holds integers, so it is not Gaussian.")

    def _equation(self, method: str) -> Factorization:
        return Factorization(self._dynamics, method, self._moment, self._general(method))

    def _general(self, stage: str) -> Trace | None:
        """The trace that holds at every moment, if there is one."""
        if stage not in self._traces:
            try:
                traced = trace(self._dynamics, stage, self._moment)
            except TraceError:
                traced = None
            if traced and mismatch(self._dynamics, stage, traced):
                traced = None
                self._mistraced.add(stage)
            self._traces.setdefault(stage, traced)  # only now, since other threads read it
        return self._traces[stage]

    def _at(self, stage: str, moment: Moment) -> tuple[Trace, bool]:
        """A trace that holds at `moment`. A model that branches on the time is traced again at each."""
        general = self._general(stage)
        if general is not None:
            return general, False
        try:
            pinned = trace(self._dynamics, stage, moment, pinned=True)
            if stage in self._mistraced and (reason := pinned_mismatch(self._dynamics, stage, pinned, moment)):
                raise TraceError(reason)
        except TraceError as error:
            raise UnsupportedError(f"{error} Its linearity and derivatives are read from the trace.") from None
        return pinned, True


def _centre(dynamics: Dynamics, distribution: Distribution, step: Step) -> Any:
    centre = dynamics._guarded(getattr, step, distribution, "centre")
    rows = np.broadcast_shapes(np.shape(centre), distribution.value_shape)[:-1]
    return np.zeros((*rows, step.size)) + centre
