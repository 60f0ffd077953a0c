"""The twisted filter: every move looks at all the data (Guarniero, Johansen and Lee, 2017; Vihola et al., 2020).

Let V[t](x) be any positive guess at the density of the data after step t, given the state x, with V = 1 at the last
step. Draw the transition's normal noises e from any density q(e | x), in place of the standard one N. The weight

    g(y | x') N(e) / q(e | x) V[t](x') / V[t-1](x)

then gives an unbiased likelihood. It is the same for every particle if V and q are exact. `twist_fit` finds a normal q
and a log-quadratic V that come close.
"""

from __future__ import annotations

import collections
import functools
import math
import operator
import threading
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context, Many, Proposal, Smoother, Stages, derived_field, holding
from smcframe.engine.parallel import Communicator
from smcframe.engine.partition import Share
from smcframe.engine.step import first_cloud, next_cloud
from smcframe.errors import ImpossibleObservationError, ModelError, UnsupportedError, warn
from smcframe.graph.fingerprint import fingerprint
from smcframe.model.rng import Batch, Randomness
from smcframe.proposals.sources import with_normals
from smcframe.proposals.twist_fit import Expansion, Fit, NoTwist, Twist
from smcframe.smoothers.stored_path import StoredPath
from smcframe.support.validation import as_whole

_PILOTS, _FEWEST, _MOST = 10, 32, 256
"""How many trial runs judge a doubtful twist, and the bounds on their particles."""


@attrs.define(eq=False)
class _Fitted:
    """What is known of one model on one series. Runs that differ in their seeds alone share it."""

    expansion: Expansion | str
    last: tuple[Any, np.ndarray, str | None] | None = None
    """The settings of the latest fit, its table, and the reason if that twists nothing."""


_known: collections.OrderedDict[Any, _Fitted] = collections.OrderedDict()
_lock = threading.Lock()


@attrs.frozen
class Twisted(Proposal):
    """Moves the particles toward the states that all the data make likely, for a far more precise likelihood.

    The twist is Laplace's approximation, refined by `rounds` of regression. It is exact for a linear Gaussian model.
    Where it would not help, it warns, and the particles move as in the bootstrap filter.
    """

    rounds: int = attrs.field(default=2, converter=as_whole("rounds", 0))  # type: ignore[misc]
    _fitted: _Fitted = derived_field()
    _table: np.ndarray | None = derived_field()
    _reasons: list[str | None] = derived_field()
    """Once the plan's own model is fitted: why it is not twisted, or None. A search's other values go unremarked."""
    _takes_theta = True
    _sees_ahead = "the twisted proposal weighs each step's particles by the later data too"

    def prepare(self, context: Context) -> Proposal:
        plain = getattr(context.dynamics, "plain", context.dynamics)
        key = fingerprint(plain.model, context.series), tuple(plain._free.values) if plain._free else None
        with _lock:
            if key not in _known:
                try:
                    _known[key] = _Fitted(Expansion(plain, context.series))
                except UnsupportedError as error:
                    _known[key] = _Fitted(str(error))
            fitted = _known[key]
            _known.move_to_end(key)
            if len(_known) > 4:
                _known.popitem(last=False)
        if isinstance(fitted.expansion, str):
            _warn(fitted.expansion, context)
            return holding(self, _fitted=fitted)
        return holding(self, _fitted=fitted, _table=_table_of(None, fitted.expansion), _reasons=[])

    def adapt(self, smoother: Smoother, context: Context) -> Smoother:
        if not isinstance(smoother, StoredPath):
            raise UnsupportedError(
                f"{type(smoother).__name__} needs the filtered particles, but {self._sees_ahead}. Use "
                '.smoother("stored-path"), whose paths seldom collapse under it.'
            )
        return smoother

    def stages(self, context: Context) -> Stages:
        if self._table is None:
            return Stages()
        return Stages(move=self.move, initial=self._start if self._expansion.twists_start else None)

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        dynamics = context.dynamics
        if self._table is None:
            new = dynamics.transition(x, moment, batch)
            return new, dynamics.log_likelihood(new, moment, batch)
        moves, steering, before, after, constant = self._row(moment, context)
        offsets, log_before = self._guess(x, before)
        moves = moves[: self._expansion.noises]
        if not self._expansion.is_linear:
            means = [row[-1] + np.zeros(batch.size) for row in steering[: len(moves)]]
            usual = dynamics.transition(x, moment, with_normals(batch, means, batch.noise("usual", moment.t)))
            offsets = [*self._offsets(usual, after), *offsets]
            moves = np.concatenate([steering[: len(moves), :-1], moves], axis=1)
        twisted, log_ratio = _twisted(moves, offsets, batch, "transition", moment)
        new = dynamics.transition(x, moment, twisted)
        log_twist = (self._guess(new, after)[1] - log_before) + (log_ratio + constant)
        return new, dynamics.log_likelihood(new, moment, batch) + log_twist

    def review(self, result: Any) -> Mapping[str, Any]:
        return {"twisted": self._reasons == [None]}

    @property
    def _expansion(self) -> Expansion:
        assert isinstance(self._fitted.expansion, Expansion)
        return self._fitted.expansion

    def _start(self, moment: Moment, batch: Batch, context: Context) -> Arrays:
        """x0 with the density p(x0) V[0](x0), but for a constant. The first step's weight makes up for both."""
        moves = self._row(moment, context)[0][: self._expansion.first_noises, self._expansion.form.size :]
        return context.dynamics.initial(moment, _twisted(moves, [], batch, "initial", moment)[0])

    def _row(self, moment: Moment, context: Context) -> tuple[Any, Any, Any, Any, Any]:
        """A step's [B C a], any [K mean], the [P p centre] of V before and after it, and its log-weight's constant."""
        assert self._table is not None
        d, k = self._expansion.form.size, self._expansion.width
        row, cut = context.dynamics._tabled(moment, np.arange(self._table.shape[1])), k * (d + k + 1)
        end = cut + _steering_size(self._expansion)
        steering = row[cut:end].reshape(k, -1) if end > cut else None
        before, after = row[end:-1].reshape(2, d, d + 2)
        return row[:cut].reshape(k, -1), steering, before, after, row[-1]

    def _offsets(self, x: Arrays, quadratic: Any) -> list[Any]:
        """The state less its centre."""
        return [row - quadratic[at, -1] for at, row in enumerate(self._expansion.form.pack(x))]

    def _guess(self, x: Arrays, quadratic: Any) -> tuple[list[Any], Any]:
        """The state less its centre, and the log of V."""
        offsets = self._offsets(x, quadratic)
        slopes = (
            _dot(quadratic[at], offsets[:at], 0.5 * quadratic[at, at] * own - quadratic[at, -2])
            for at, own in enumerate(offsets)
        )
        return offsets, -functools.reduce(operator.add, map(operator.mul, slopes, offsets))

    def _tabulate(self, theta: list[float], context: Context) -> np.ndarray | None:
        if self._table is None:
            return None
        pilots = min(max(context.share.total, _FEWEST), _MOST)
        settings = repr((theta, context.proposal, context.resampler, context.threshold, pilots, not context.backend))
        if (last := self._fitted.last) is None or last[0] != settings:
            try:
                last = settings, self._fit(theta, pilots, context), None
            except NoTwist as error:
                last = settings, self._table, str(error)
            self._fitted.last = last
        if not self._reasons:
            self._reasons.append(last[2])
            if last[2]:
                _warn(last[2], context)
        return last[1]

    def _fit(self, theta: list[float], pilots: int, context: Context) -> np.ndarray:
        fit = Fit(self._expansion, theta)
        table = _table_of(fit.twist(self.rounds), self._expansion)
        if fit.is_doubtful:
            twisted, plain = (_trials(theta, each, pilots, context) for each in (table, self._table))
            if not np.isfinite(twisted).all():
                raise NoTwist("trial runs with the twist failed")
            if np.isfinite(plain).all():
                if twisted.mean() < plain.mean() - 4 * plain.std(ddof=1) / math.sqrt(_PILOTS):
                    raise NoTwist("trial runs with the twist missed some of the likelihood, as several modes cause")
                if twisted.var() > plain.var() / 2:
                    raise NoTwist("its trial runs were about as noisy or worse, as heavy tails or several modes cause")
        return table


def _warn(reason: str, context: Context) -> None:
    if context.share.communicator.rank == 0:
        warn(
            f"Twisting does not help {type(context.dynamics.model).__name__}: {reason}. The particles move as in the "
            'bootstrap filter, so choose .proposal("bootstrap"), which also gives filtered summaries.'
        )


def _dot(factors: Iterable[Any], terms: Iterable[Any], total: Any) -> Any:
    for factor, term in zip(factors, terms, strict=False):
        total = total + factor * term
    return total


def _twisted(moves: Any, offsets: list[Any], batch: Batch, purpose: str, moment: Moment) -> tuple[Batch, Any]:
    """The batch with the twisted normals, and the log of N over q at them, but for a constant."""
    noise, log_ratio = batch.noise(purpose, moment.t), 0.0
    normals: list[Any] = []
    for at, row in enumerate(moves):
        standard = noise.normal()
        normals.append(_dot(row, [*offsets, *normals, standard], row[-1]))
        log_ratio = log_ratio + 0.5 * (standard - normals[at]) * (standard + normals[at])
    return with_normals(batch, normals, noise), log_ratio


def _steering_size(expansion: Expansion) -> int:
    return 0 if expansion.is_linear else expansion.width * (expansion.form.size + 1)


def _table_of(twist: Twist | None, expansion: Expansion) -> np.ndarray:
    """A row for each step, as `Twisted._row` reads it, and then one that twists nothing, for a forecast."""
    d, k = expansion.form.size, expansion.width
    rest = np.append(np.eye(k, d + k + 1, d), np.zeros(_steering_size(expansion) + 2 * d * (d + 2) + 1))
    if twist is None:
        return rest[None]
    steps = len(twist.centre)
    after = np.concatenate([twist.values, twist.centre[..., None]], axis=2).reshape(steps, -1)
    constants = np.log(twist.moves[:, :, d:].diagonal(0, 1, 2)).sum(axis=1)
    if expansion.twists_start:
        constants[1] += twist.log_mean_at_start
    else:
        after[0].reshape(d, -1)[:, :-1] = 0.0
    moves = (twist.moves,) if expansion.is_linear else twist.steered(expansion.signal)
    columns = [*(each.reshape(steps, -1) for each in moves), np.roll(after, 1, axis=0), after, constants[:, None]]
    return np.vstack([np.hstack(columns), rest])


def _trials(theta: list[float], table: np.ndarray | None, particles: int, context: Context) -> np.ndarray:
    """The log-likelihoods of a few small filters, whose random numbers no run shares. A failure gives NaN."""
    own = context.at(context.dynamics.model, theta, table)
    own.share, streams = Share(particles, particles, Communicator()), [("twist", at) for at in range(_PILOTS)]
    if own.backend and (found := own.backend.run_many(Many([theta] * _PILOTS, 0, streams, table), own)):
        return found[0]
    totals = np.zeros(_PILOTS)
    for at, stream in enumerate(streams):
        own.randomness = Randomness(0, stream)
        try:
            cloud = first_cloud(own)
            for t in range(1, len(own.series) + 1):
                cloud, increment = next_cloud(cloud, own.series.moment(t), own)
                totals[at] += increment
        except (ImpossibleObservationError, ModelError):
            totals[at] = np.nan
    return totals
