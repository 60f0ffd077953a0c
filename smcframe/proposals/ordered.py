"""Filters whose draws are chosen numbers, dealt to particles that stand in the order of a Hilbert curve.

The likelihood is then a nearly smooth function of those numbers. Sequential quasi-Monte Carlo (Gerber and Chopin, 2015)
chooses them to be evenly spread. The correlated sampler (Deligiannidis, Doucet and Pitt, 2018) keeps them close to
those of the filter before.
"""

from __future__ import annotations

import abc
import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context, Proposal, Smoother, Stages, derived_field, holding
from smcframe.errors import ModelError, OptionError, UnsupportedError
from smcframe.graph.along import patterns
from smcframe.kernels.lazy import special
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.proposals.sources import Inverting
from smcframe.resamplers.hilbert import Hilbert

_TRIAL = Batch(Randomness(0, ("trial",)), 0, 7)


@attrs.frozen
class _Ordered(Proposal):
    """Runs another proposal's stages, with other numbers in place of their noise."""

    proposal: Proposal
    _inner: Proposal = derived_field()
    _draws: tuple[int, int] = derived_field()
    """How many numbers a particle draws for x0, and the most that it draws in a step."""
    _name: ClassVar[str]
    resamples_always = True

    @abc.abstractmethod
    def _source(self, moment: Moment, batch: Batch, context: Context, at_start: bool) -> Inverting: ...

    @property
    def _is_blind(self) -> bool:  # type: ignore[override]
        return self.proposal._is_blind

    @property
    def _takes_theta(self) -> bool:  # type: ignore[override]
        return self._inner._takes_theta or type(self.proposal).prepare is Proposal.prepare

    def prepare(self, context: Context) -> Proposal:
        model, inner = context.dynamics.model, self.proposal.prepare(context)
        stages = inner._usable_stages(context)
        if stages is None or stages.interaction or inner.offspring > 1:
            raise UnsupportedError(
                f"The proposal {self.proposal!r} cannot be run with {self._name}, which needs particles that are "
                'points, and that each move once by themselves. Use "bootstrap", "guided" or "auxiliary".'
            )
        if not isinstance(context.resampler, Hilbert):
            raise OptionError(f"{self._name} resamples in its own way: leave out the resampler.")
        if "rng" in context.dynamics.signature.uses:
            raise UnsupportedError(
                f"{type(model).__name__} draws from step.rng, which has no inverse distribution function, and "
                f"{self._name} needs one for every draw. Use step.draw with a distribution."
            )
        return holding(self, _inner=inner, _draws=self._counted(inner, context))

    def adapt(self, smoother: Smoother, context: Context) -> Smoother:
        return self._inner.adapt(smoother, context)

    def stages(self, context: Context) -> Stages:
        inner = self._inner.stages(context)
        assert inner
        return attrs.evolve(inner, move=self.move, initial=self._start)

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        source = self._source(moment, batch, context, False)
        return self._inner.move(x, moment, batch.with_noise(lambda *_: source), context)

    def review(self, result: Any) -> Mapping[str, Any] | None:
        return self._inner.review(result)

    def _start(self, moment: Moment, batch: Batch, context: Context) -> Arrays:
        source = self._source(moment, batch, context, True)
        return _start_of(self._inner, context)(moment, batch.with_noise(lambda *_: source), context)

    def _counted(self, inner: Proposal, context: Context) -> tuple[int, int]:
        """Tries each kind of step, which also finds any draw that cannot be inverted."""
        plain = Dynamics(context.dynamics.model, context.dynamics.signature)
        plain._table, noise = inner._table, _TRIAL.noise("trial", 0)
        source = Inverting(noise.size, noise.uniform, noise.normal, self._name)
        context, batch = attrs.evolve(context, dynamics=plain, backend=None), _TRIAL.with_noise(lambda *_: source)
        x = _start_of(inner, context)(context.series.moment(0), batch, context)
        counts = [noise.draws]
        for rows in patterns(plain, context.series).values():
            noise.draws = 0
            with contextlib.suppress(ModelError):  # x0 need not suit a later step
                inner.move(x, context.series.moment(context.series.offset + rows.item(0) + 1), batch, context)
            counts.append(noise.draws)
        return counts[0], max(counts[1:], default=0)


def _start_of(proposal: Proposal, context: Context) -> Callable[[Moment, Batch, Context], Arrays]:
    stages = proposal.stages(context)
    return (stages and stages.initial) or (lambda moment, batch, own: own.dynamics.initial(moment, batch))


@attrs.frozen
class QuasiRandom(_Ordered):
    """The particle at place i of the order takes Sobol point i, so that ancestors and noise are even together."""

    _name = "quasi_random()"

    @property
    def _table(self) -> np.ndarray | None:  # type: ignore[override]
        return self._inner._table

    @property
    def _sees_ahead(self) -> str | None:  # type: ignore[override]
        return self.proposal._sees_ahead

    def _tabulate(self, theta: list[float], context: Context) -> np.ndarray | None:
        return self._inner._tabulate(theta, context)

    def _source(self, moment: Moment, batch: Batch, context: Context, at_start: bool) -> Inverting:
        noise = batch.noise("quasi random", moment.t)
        if at_start:  # the first step does not resample, so x0 must not use the coordinates that it does
            noise.draws = self._draws[1]
        return Inverting(batch.size, noise._sobol_uniform, noise._sobol_normal, self._name)


@attrs.frozen
class GivenNormals(_Ordered):
    """Makes every draw from a table of standard normals, which has a column for each draw and particle."""

    _name = "a correlation"
    _table: np.ndarray = derived_field()

    def prepare(self, context: Context) -> Proposal:
        if self.proposal._sees_ahead or isinstance(self.proposal, _Ordered):
            raise UnsupportedError(
                "A correlation cannot be added to the twisted proposal or to quasi_random(), which make the "
                "likelihood precise in their own ways: use one of the three."
            )
        prepared: Any = _Ordered.prepare(self, context)
        return holding(prepared, _table=_TRIAL.randomness.noise("table", 0, 0, prepared._width(context)).normal((1,)))

    def _width(self, context: Context) -> int:
        return max(*self._draws, 1) * context.share.total

    def _source(self, moment: Moment, batch: Batch, context: Context, at_start: bool) -> Inverting:
        # A trial of the code has particles of its own, and a pilot run may have fewer than the table.
        size = self._table.shape[1] // max(*self._draws, 1)
        places = functools.partial(next, iter(range(0, self._table.shape[1], size)), None)
        own, more = np.minimum(batch.numbers, size - 1), batch.noise("beyond the table", moment.t)

        def normal() -> Any:
            return more.normal() if (first := places()) is None else context.dynamics._tabled(moment, own + first)

        return Inverting(
            batch.size, lambda: np.clip(special.ndtr(normal()), 2.0**-53, 1 - 2.0**-53), normal, self._name
        )
