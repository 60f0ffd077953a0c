"""The ensemble Kalman filters that use every observation for every row of the state.

For N members, let X be the deviations of the state from its mean. Let Z be those of the predicted observations, and d
the observations less their predicted mean, both divided by the noise's deviation and by sqrt(N - 1). With
Z'Z = V diag(s) V', each filter adds X V M to the members, for a small matrix M of its own.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Collection

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.by_rows import Chunks, Transpose
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context, derived_field, holding
from smcframe.engine.method import Analysis
from smcframe.errors import OptionError
from smcframe.executors.cores import library_threads
from smcframe.methods.base import Mixing, refuse_integers, stacked, unstacked
from smcframe.methods.innovations import Columns, Innovations, innovations, perturbations
from smcframe.methods.merging import merged
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch
from smcframe.support.circle import near
from smcframe.support.validation import flag, is_number

Finish = Callable[[np.ndarray], np.ndarray]
"""Rotates and inflates some rows of all the members."""
Transform = Callable[[np.ndarray, Finish], np.ndarray]
"""Analyses a worker's members, as a table of `(rows, steps, members)`."""

_INFLATION = "~inflation"
_FIRST_INFLATION, _MOST_INFLATION, _DOUBT = 1.03, 2.0, 0.1
_MOST_ROTATED = 2000
_WIDEST_COMPILED = 16


def _inflation(given: float | str) -> float | str:
    if isinstance(given, str) and given == "adaptive":
        return given
    if not (is_number(given) and 0 < float(given) < math.inf):
        raise OptionError(f'inflation is {given!r}: give a positive factor, such as 1.04, or "adaptive".')
    return float(given)


def _rotate(given: bool) -> bool:
    return flag("rotate", given)


@attrs.frozen(kw_only=True)
class EnsembleKalman(Mixing):
    """A subclass says how the members are transformed. The rest of the analysis is here."""

    inflation: float | str = attrs.field(default=1.0, converter=_inflation)
    rotate: bool = attrs.field(default=False, converter=_rotate)
    _angles: Collection[str] = derived_field()
    approximation = "it takes the members' predictions of each observation to be normal"

    @abc.abstractmethod
    def _transform(self, x: Arrays, moment: Moment, context: Context) -> tuple[Transform, Innovations, float]:
        """What to do to the members, what they predicted, and the log-likelihood."""

    def prepare(self, context: Context) -> EnsembleKalman:
        refuse_integers(self, context, '.method("block")')
        if context.share.total < 2:
            raise OptionError(f"{type(self).__name__} needs at least 2 members, for their spread: try .particles(40).")
        if self.rotate and context.share.total > _MOST_ROTATED:
            raise OptionError(
                f"Rotating {context.share.total:,} members would take very long: give .particles(n) with n at most "
                f"{_MOST_ROTATED:,}, or rotate=False."
            )
        return holding(self, _angles=context.dynamics.signature.angles)

    def why_numpy(self, dynamics: Dynamics) -> str | None:
        if sum(form.width for form in dynamics.signature.carried.values()) > _WIDEST_COMPILED:
            return f"An ensemble Kalman filter runs a state of more than {_WIDEST_COMPILED} numbers as NumPy."
        return super().why_numpy(dynamics)

    def footprint(self, context: Context) -> float:
        return 2 * context.dynamics.signature.width

    def initial(self, moment: Moment, batch: Batch, context: Context) -> Arrays:
        own = {_INFLATION: np.full(batch.size, _FIRST_INFLATION)} if self.inflation == "adaptive" else {}
        return context.dynamics.initial(moment, batch) | own

    def stand_in(self, draw: Callable[[], Arrays]) -> Arrays:
        """A blend of three, since a copy would follow its original for ever under a model with no noise."""
        draws = [draw(), draw(), draw()]
        angles = draws[0].keys() & self._angles
        return merged([x | {name: near(x[name], draws[0][name]) for name in angles} for x in draws])

    def analyse(self, x: Arrays, moment: Moment, context: Context) -> Analysis:
        forms = context.dynamics.signature.carried
        with library_threads(1):  # the bits of a matrix product may depend on its threads
            transform, seen, log_likelihood = self._transform(x, moment, context)
            rotation = _rotation(moment, context) if self.rotate else None

        def mix(states: list[Arrays], inflation: float = 1.0) -> list[Arrays]:
            with library_threads(1):
                table = transform(stacked(states, forms), lambda rows: _finished(rows, rotation, inflation))
            return unstacked(table, forms)

        if isinstance(self.inflation, float):
            return Analysis(mix([x], self.inflation)[0], log_likelihood, notes=seen.notes, mix=mix)
        inflation = _adapted(x[_INFLATION].item(0), seen)
        new = mix([x], inflation)[0] | {_INFLATION: np.full(context.share.size, inflation)}
        return Analysis(new, log_likelihood, notes=seen.notes | {"inflation": inflation}, mix=mix)


@attrs.frozen(kw_only=True)
class _Global(EnsembleKalman):
    @abc.abstractmethod
    def _targets(self, seen: Innovations, part: slice, moment: Moment, context: Context) -> np.ndarray:
        """Any columns that it needs to have multiplied by V'Z', besides d."""

    @abc.abstractmethod
    def _weights(self, vectors: np.ndarray, values: np.ndarray, projected: np.ndarray) -> np.ndarray:
        """M, from V, s, and V'Z' times d and the targets."""

    def _transform(self, x: Arrays, moment: Moment, context: Context) -> tuple[Transform, Innovations, float]:
        share = context.share
        seen = innovations(x, moment, Columns.evenly(context), context, local=False)
        vectors, values, projected = self._decomposed(seen, moment, context)
        weights = self._weights(vectors, values, projected)
        explained = (share.total - 1) * np.sum(projected[:, 0] ** 2 / (1 + values))

        def transform(table: np.ndarray, finish: Finish) -> np.ndarray:
            chunks = Chunks(len(table), share.communicator)
            transpose = Transpose.of_chunks(chunks, share)
            own = transpose.to_rows(table)
            new = transpose.room_for(own)

            def analyse(part: slice) -> None:
                rows = own[part].reshape(-1, share.total)
                new[part] = finish(rows + (deviations_of(rows) @ vectors) @ weights).reshape(new[part].shape)

            chunks.each(analyse)
            return transpose.to_particles(new, len(table))

        return transform, seen, seen.log_likelihood(np.log1p(values).sum(), seen.squares - explained)

    def _decomposed(self, seen: Innovations, moment: Moment, context: Context) -> tuple[np.ndarray, ...]:
        """V, s, and V'Z' times d and the targets, in the space of the columns or of the members: the smaller."""
        members, chunks = context.share.total, seen.columns.chunks

        def table(part: slice) -> np.ndarray:
            return np.hstack([seen.scaled[part, : members + 1], self._targets(seen, part, moment, context)])

        def products(part: slice) -> np.ndarray:
            own = table(part)
            return own[:, :members].T @ own

        if seen.count <= members:
            whole = np.vstack(chunks.gathered(lambda part: table(part)[seen.noise[part] > 0]))
            left, singular, right = np.linalg.svd(whole[:, :members], full_matrices=False)
            return right.T, singular**2, singular[:, None] * (left.T @ whole[:, members:])
        total = np.sum(chunks.gathered(products), axis=0)
        values, vectors = np.linalg.eigh(total[:, :members])
        return vectors, np.maximum(values, 0.0), vectors.T @ total[:, members:]


@attrs.frozen(kw_only=True)
class EnKF(_Global):
    """The ensemble Kalman filter with perturbed observations (Burgers, van Leeuwen and Evensen, 1998).

    Each member takes a Kalman step toward the observation plus a draw of its noise. With these draws E, centred,
    M = diag(1 / (1 + s)) V'Z' (d + E - Z).
    """

    def _targets(self, seen: Innovations, part: slice, moment: Moment, context: Context) -> np.ndarray:
        return deviations_of(perturbations(part, seen.columns, moment, context))

    def _weights(self, vectors: np.ndarray, values: np.ndarray, projected: np.ndarray) -> np.ndarray:
        return (projected[:, :1] + projected[:, 1:] - values[:, None] * vectors.T) / (1 + values[:, None])


@attrs.frozen(kw_only=True)
class ETKF(_Global):
    """The ensemble transform Kalman filter (Bishop, Etherton and Majumdar, 2001), which draws no noise of its own.

    The mean takes the Kalman step, and the deviations are multiplied by the symmetric root of (I + Z'Z)⁻¹. So
    M = diag(1 / (1 + s)) V'Z'd + diag(1 / sqrt(1 + s) - 1) V'.
    """

    def _targets(self, seen: Innovations, part: slice, moment: Moment, context: Context) -> np.ndarray:
        return seen.scaled[part, :0]

    def _weights(self, vectors: np.ndarray, values: np.ndarray, projected: np.ndarray) -> np.ndarray:
        return projected / (1 + values[:, None]) + (1 / np.sqrt(1 + values[:, None]) - 1) * vectors.T


def deviations_of(rows: np.ndarray) -> np.ndarray:
    """From the mean of each row. They are exactly zero if its members are equal."""
    deviations = rows - rows[..., :1]
    deviations -= deviations.mean(axis=-1, keepdims=True)
    return deviations


def _finished(rows: np.ndarray, rotation: np.ndarray | None, inflation: float) -> np.ndarray:
    if rotation is None and inflation == 1:
        return rows
    deviations = deviations_of(rows)
    return rows - deviations + inflation * (deviations if rotation is None else deviations @ rotation)


def _rotation(moment: Moment, context: Context) -> np.ndarray:
    """A uniformly random orthogonal matrix that keeps the members' mean."""
    members = context.share.total
    normals = context.randomness.generator("rotate", moment.t).standard_normal((members - 1, members - 1))
    inner, triangle = np.linalg.qr(normals)
    # A reflection that takes the first axis to the direction of the ones: its other columns span the deviations.
    mirror = np.full(members, 1 / math.sqrt(members)) - np.eye(members)[0]
    basis = (np.eye(members) - 2 * np.outer(mirror, mirror) / (mirror @ mirror))[:, 1:]
    return basis @ (inner * np.sign(np.diag(triangle))) @ basis.T + 1 / members


def _adapted(inflation: float, seen: Innovations) -> float:
    """The Gaussian estimate of Miyoshi (2011), for a factor that is applied after the analysis.

    The innovations say that the members' variance should have been (squares - count) / variance times what it was.
    The factor's square takes a Kalman step toward that, by the sampling variance of this ratio.
    """
    if not seen.variance:
        return inflation
    ratio = (seen.squares - seen.count) / seen.variance
    doubt = 2 / seen.count * (1 + seen.count / seen.variance) ** 2
    squared = inflation**2 * (1 + _DOUBT**2 / (_DOUBT**2 + doubt) * (ratio - 1))
    return math.sqrt(min(max(squared, 1.0), _MOST_INFLATION**2))
