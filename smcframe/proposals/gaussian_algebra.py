"""Normal distributions, one for each particle, held as a mean and a root S of the covariance S S'.

Only orthogonal transformations touch a root, so a covariance cannot lose its symmetry or turn negative, and a
singular one needs no care. Matrices have the particle axis last, of length 1 if all particles share them.
"""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.errors import ModelError
from smcframe.graph import Linearisation
from smcframe.graph.tracer import Tracer
from smcframe.kernels.lazy import LazyModule, checks
from smcframe.model.rng import Batch
from smcframe.proposals import traced_algebra

_kernels = LazyModule("smcframe.kernels.batched_kalman")
NOTHING = np.empty((0, 0, 1))


@attrs.define(eq=False)
class Seen:
    """The values that are present in a row, as mean + jacobian (v - v0) + root w."""

    values: np.ndarray
    mean: np.ndarray
    jacobian: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, found: Linearisation, values: np.ndarray, present: np.ndarray | None = None) -> Seen:
        present = values == values if present is None else present
        if present.all():
            return cls(values, found.mean, found.jacobian, found.root)
        return cls(values[present], found.mean[present], found.jacobian[present], found.root[present])


@attrs.define(eq=False)
class Conditioned:
    """A vector v = F S z + G e, for standard normal z and e, once the observation is known."""

    shift: np.ndarray
    root: np.ndarray
    """v = shift + root u, for standard normal u. It is lower triangular."""
    log_density: np.ndarray
    """That of the observation."""
    back_shift: np.ndarray
    back: np.ndarray
    """If asked for: z = back_shift + back [u, w], where w is standard normal and tells nothing about v."""


def condition(
    before: np.ndarray, transition: np.ndarray, system: np.ndarray, seen: Seen, look_back: bool = False
) -> Conditioned:
    """One step of the Kalman filter, from S, F and G."""
    if _is_traced(system, seen.values, seen.mean, seen.jacobian, seen.root):
        shift, root, scores = traced_algebra.condition(system, seen.values, seen.mean, seen.jacobian, seen.root)
        return Conditioned(shift, root, scores, NOTHING, NOTHING)
    gain, root, back = _factors(before, transition, system, seen.jacobian, seen.root, look_back)
    p, size = seen.mean.shape
    shifts, scores = np.empty((len(gain), size)), np.empty(size)
    _kernels.innovate(gain, _plain(seen.values), _plain(seen.mean), shifts, scores)
    return Conditioned(shifts[p : p + len(root)], root, scores, shifts[p + len(root) :], back)


def log_density(root: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """That of a normal distribution about zero, whose root is lower triangular."""
    if _is_traced(root, deviations):
        return traced_algebra.log_density(root, deviations)
    scores = np.empty(deviations.shape[1])
    _kernels.innovate(_plain(root), np.zeros(len(root)), _plain(deviations), np.empty(deviations.shape), scores)
    return scores


def root_of_sum(left: np.ndarray, right: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A square root for the sum of two independent vectors, whose roots are `left right` and `other`."""
    return _factors(right, left, other, NOTHING, NOTHING, False)[1]


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if _is_traced(left, right):
        return traced_algebra.product(left, right)
    out = np.empty((len(left), right.shape[1], max(left.shape[2], right.shape[2])))
    _kernels.multiply(_plain(left), _plain(right), out)
    return out


def applied(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return product(matrix, vectors[:, None])[:, 0]


def covariance(root: np.ndarray) -> np.ndarray:
    return product(root, root.transpose(1, 0, 2))


def identity(size: int) -> np.ndarray:
    return np.eye(size)[:, :, None]


def for_each(matrix: np.ndarray, size: int) -> np.ndarray:
    """The matrix with a copy for each particle, as a cloud holds it."""
    return matrix if matrix.shape[2] == size else np.repeat(matrix, size, axis=2)


def check_spread(found: Conditioned, model: object, moment: Moment, batch: Batch) -> None:
    """Refuses an observation whose predicted covariance is singular."""
    if not _is_traced(found.log_density) and checks.any_nan_or_positive_infinity(found.log_density):
        particle = batch.start + int(np.argmin(found.log_density < np.inf))
        raise ModelError(
            f"{type(model).__name__}.observation has no density at {moment} for particle {particle}: neither "
            "its own noise nor the state gives it any spread. Check that its scale is positive."
        )


def _factors(
    before: np.ndarray,
    transition: np.ndarray,
    system: np.ndarray,
    observation: np.ndarray,
    errors: np.ndarray,
    look_back: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    given = [_plain(each) for each in (before, transition, system, observation, errors)]
    size = max(each.shape[2] for each in given)
    p = len(errors)
    d = len(system)
    extra = before.shape[1] * look_back
    width = max(before.shape[1] + system.shape[1] + errors.shape[1] - p, d + 1)
    made = np.empty((p + d + extra, p, size)), np.empty((d, d, size)), np.empty((extra, width, size))
    _kernels.factorise(*given, *made)
    return made


def _is_traced(*arrays: object) -> bool:
    return any(type(each) is Tracer for each in arrays)


def _plain(array: np.ndarray) -> np.ndarray:
    """The one layout that the kernels are compiled for."""
    return array if array.flags.carray else np.array(array, order="C")
