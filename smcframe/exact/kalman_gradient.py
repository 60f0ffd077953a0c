"""The exact derivatives of the Kalman filter's log-likelihood by the matrices of a model (Koopman and Shephard, 1992).

Let x' = c + A x + noise of covariance Q, and y = l + Z x' + noise of covariance H. Write a and P for the predicted mean
and covariance, v and F for the innovation and its covariance, and K = P Z' / F. One pass backward gives r and N, the
slope and the curvature of the log-likelihood in a, and from them u and D, the same in l. The derivatives are then

    by c: r    by Q: (r r' - N) / 2    by A: r E[x | all y]' - N A Var[x | y so far]
    by l: u    by H: (u u' - D) / 2    by Z: u E[x' | all y]' - K' (I - N~ Var[x' | y so far])

where N~ is the curvature in the filtered mean. Neither Q nor H is inverted, so both may be singular.
"""

from __future__ import annotations

import math

import numpy as np

from smcframe.data.series import Series
from smcframe.exact.kalman_filter import _refuse_overflow, _system
from smcframe.exact.problem import Problem, require_memory
from smcframe.exact.system import FilterPass, System
from smcframe.kernels.lazy import LazyModule
from smcframe.model.base import Model

kernels = LazyModule("smcframe.kernels.kalman_adjoint")


class KalmanGradient:
    """At one model. Where an observation is impossible, the log-likelihood is -inf and there is no gradient."""

    @np.errstate(all="ignore")
    def __init__(self, model: Model, series: Series) -> None:
        self._series, problem = series, Problem.of(model, series)
        system, y = _system({"method": "kalman"}, problem)[1], problem.series.values
        size = system.start.means.shape[1] + y.shape[1]
        require_memory(12 * len(y) * size**2, "The exact gradient needs {}: use a shorter series, or exact=False.")
        done = system.filter(y)
        _refuse_overflow(problem, done)
        self.log_likelihood = float(np.cumsum(done.increments)[-1]) if done.steps == len(y) else -math.inf
        self.own_matrices = _matrices(system)
        self._slopes = _slopes(self.own_matrices, done, system.seen(y)) if done.steps == len(y) else []

    @np.errstate(all="ignore")
    def matrices(self, model: Model) -> list[np.ndarray]:
        """Those of a model of the same form."""
        return _matrices(_system({"method": "kalman"}, Problem.of(model, self._series))[1])

    def change(self, low: list[np.ndarray], high: list[np.ndarray]) -> float:
        """That of the log-likelihood from one model's matrices to another's, to first order."""
        parts = zip(self._slopes, low, high, strict=True)
        return sum(float(np.sum(slope * (b - a))) for slope, a, b in parts if not np.array_equal(a, b))


def _matrices(system: System) -> list[np.ndarray]:
    """x0's mean and covariance, then c, A and Q, then l, Z and H. Vectors are columns."""
    found = [system.start.means[..., None], _square(system.start.roots)]
    for offsets, matrices, noises in (system.transition, system.observation):
        found += [offsets[..., None], matrices, _square(noises)]
    return found


def _slopes(matrices: list[np.ndarray], done: FilterPass, y: np.ndarray) -> list[np.ndarray]:
    """The derivative by each of `_matrices`."""
    _, _, offset, transition, noise, level, design, error = matrices
    means, covariances = done.filtered.means[..., None], _square(done.filtered.roots)
    present, identity = (y == y)[..., None], np.eye(means.shape[1])
    pairs = present & present.mT
    design = np.where(present, design, 0.0)
    mean = offset + transition @ means[:-1]
    covariance = transition @ covariances[:-1] @ transition.mT + noise
    innovation = np.where(present, y[..., None] - level - design @ mean, 0.0)
    precision = _inverse(np.where(pairs, design @ covariance @ design.mT + error, np.eye(y.shape[1]))) * pairs
    gain = covariance @ design.mT @ precision
    # r~ and N~ for each filtered state, x0 first: what the next observation adds, and then all the later ones.
    seen = design @ transition
    slope, curvature = np.zeros(means.shape), np.zeros(covariances.shape)
    slope[:-1], curvature[:-1] = seen.mT @ precision @ innovation, seen.mT @ precision @ seen
    kernels.accumulate(transition - gain @ seen, slope[..., 0], curvature)
    u = precision @ innovation - gain.mT @ slope[1:]
    r = design.mT @ u + slope[1:]
    kept = identity - gain @ design
    n = design.mT @ precision @ design + kept.mT @ curvature[1:] @ kept
    smoothed = (means + covariances @ slope).mT
    return [
        slope[:1],
        (_square(slope[:1]) - curvature[:1]) / 2,
        r,
        r @ smoothed[:-1] - n @ transition @ covariances[:-1],
        (_square(r) - n) / 2,
        u,
        u @ smoothed[1:] - gain.mT @ (identity - curvature[1:] @ covariances[1:]),
        (_square(u) - precision - gain.mT @ curvature[1:] @ gain) / 2,
    ]


def _square(roots: np.ndarray) -> np.ndarray:
    return roots @ roots.mT


def _inverse(covariances: np.ndarray) -> np.ndarray:
    """A value that the earlier ones fix exactly adds nothing, as in the filter."""
    if covariances.shape[1] == 1:
        return np.where(covariances > 0, 1 / covariances, 0.0)
    try:
        return np.linalg.inv(covariances)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(covariances, hermitian=True)
