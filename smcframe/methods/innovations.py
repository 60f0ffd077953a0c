"""An observation as an ensemble Kalman filter sees it: by each column's predicted mean and variance alone."""

from __future__ import annotations

import math

import attrs
import numpy as np
import scipy

from smcframe.data.moment import Moment
from smcframe.distributions import Distribution, MultivariateNormal
from smcframe.distributions.circular import unrolled
from smcframe.engine.by_rows import Chunks, Transpose, over_chunks
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context
from smcframe.errors import ModelError, UnsupportedError
from smcframe.kernels.lazy import LazyModule
from smcframe.model.rng import Batch
from smcframe.model.step import Step
from smcframe.support.circle import near

kernels = LazyModule("smcframe.kernels.local_analysis")
_MOST_BINS = 51
_LEAST_NOISE = 1e-12
"""As a share of the members' own variance, so that a column with no noise can still be whitened."""


@attrs.frozen(eq=False)
class Columns:
    """The observed columns that one worker needs. It answers for a run of them, and may read others too."""

    chunks: Chunks
    transpose: Transpose
    first: int = 0
    """Where its own run begins among those that it takes."""

    @classmethod
    def evenly(cls, context: Context) -> Columns:
        chunks = Chunks(context.dynamics.signature.width, context.share.communicator)
        return cls(chunks, Transpose.of_chunks(chunks, context.share))

    def placed(self, part: slice) -> slice:
        """Where one of its chunks is among the columns that it takes."""
        return slice(self.first + part.start, self.first + part.stop)


@attrs.frozen(eq=False)
class Innovations:
    """For N members, and each column that a worker takes. One that is missing is all zeros."""

    columns: Columns
    scaled: np.ndarray
    """The members' predictions less their mean, then the observation less that mean, and then zeros. All are divided
    by the noise's deviation, and by sqrt(N - 1)."""
    noise: np.ndarray
    """The noise's variance, which is the mean of that given each member."""
    count: int
    """How many columns are present. This and the rest are sums over all the workers' columns."""
    log_noise: float
    squares: float
    """Of the innovations, in units of the noise's variance."""
    variance: float
    """Of the members' predictions, in the same units."""
    ranks: np.ndarray
    is_impossible: bool

    def log_likelihood(self, log_determinant: float, squares: float) -> float:
        """From the two terms of a normal density of the whitened innovations."""
        if self.is_impossible:
            return -math.inf
        return -0.5 * (self.count * math.log(2 * math.pi) + self.log_noise + log_determinant + squares)

    @property
    def notes(self) -> dict[str, float | np.ndarray]:
        if not self.count:
            return {}
        error, spread = math.sqrt(self.squares / self.count), math.sqrt(1 + self.variance / self.count)
        return {"error": error, "spread": spread, "ranks": self.ranks}


def innovations(x: Arrays, moment: Moment, columns: Columns, context: Context, local: bool) -> Innovations:
    members = context.share.total
    scaled, noise, impossible = _whitened(x, moment, columns, context, local)

    def totals(part: slice) -> np.ndarray:
        at = columns.placed(part)
        present = noise[at] > 0
        deviations, innovation = scaled[at, :members], scaled[at, members]
        below = deviations + perturbations(part, columns, moment, context) < innovation[:, None]
        ranks = _histogram(np.count_nonzero(below, axis=1)[present], members)
        sums = [
            np.log(noise[at][present]).sum(),
            (members - 1) * np.square(innovation).sum(),
            np.square(deviations).sum(),
        ]
        return np.array([present.sum(), impossible[at].sum(), *sums, *ranks])

    count, impossibles, log_noise, squares, variance, *ranks = np.sum(columns.chunks.gathered(totals), axis=0).tolist()
    if not math.isfinite(squares + variance + log_noise):
        raise ModelError(
            f"The members of {type(context.dynamics.model).__name__} have blown up by {moment}: try more of them, less "
            "inflation or a shorter sub-step."
        )
    return Innovations(
        columns, scaled, noise, int(count), log_noise, squares, variance, np.array(ranks), impossibles > 0
    )


def _whitened(x: Arrays, moment: Moment, columns: Columns, context: Context, local: bool) -> tuple[np.ndarray, ...]:
    """`Innovations.scaled` and `noise`, and whether each column has no noise and yet differs from every member's."""
    members, size, workers = context.share.total, columns.chunks.size, context.share.communicator
    made = context.map(lambda own, at, batch: _errors(own, at, batch, context, local), x, moment)
    noise = columns.transpose.to_rows(made.pop("variances")).mean(axis=1)
    errors = columns.transpose.to_rows(made.pop("errors"))
    scaled = np.zeros((len(noise), (members // kernels.LANES + 1) * kernels.LANES))
    impossible = np.empty(len(noise), bool)

    def whiten(part: slice) -> None:
        innovation = errors[part, 0] + (errors[part] - errors[part, :1]).mean(axis=1)
        deviations = innovation[:, None] - errors[part]
        noise[part] = np.maximum(noise[part], _LEAST_NOISE * np.square(deviations).mean(axis=1))
        impossible[part] = (noise[part] == 0) & (innovation != 0)
        scales = np.where(noise[part] > 0, 1 / np.sqrt(noise[part] * (members - 1)), 0.0)
        scaled[part, :members] = deviations * scales[:, None]
        scaled[part, members] = innovation * scales

    over_chunks(whiten, len(noise), size, workers)
    return scaled, noise, impossible


def perturbations(part: slice, columns: Columns, moment: Moment, context: Context) -> np.ndarray:
    """A draw of the noise for each member and each column of a chunk, on the scale of `Innovations.scaled`."""
    members = context.share.total
    noise = context.randomness.noise("perturbations", moment.t, 0, members)
    noise.draws = columns.chunks.own.start + part.start
    return noise.normal((part.stop - part.start,)) / math.sqrt(members - 1)


def _histogram(ranks: np.ndarray, members: int) -> np.ndarray:
    """How often the observation had each rank among the members. Many ranks are shared out evenly over fewer bins."""
    if members < _MOST_BINS:
        return np.bincount(ranks, minlength=members + 1)
    below = np.cumsum([0, *np.bincount(ranks, minlength=members + 1)])
    return np.diff(np.interp(np.linspace(0, members + 1, _MOST_BINS + 1), np.arange(members + 2), below))


def _errors(x: Arrays, moment: Moment, batch: Batch, context: Context, local: bool) -> Arrays:
    """For each column and member, the observation less its mean, and its variance. Both are 0 where it is missing."""
    dynamics = context.dynamics
    step = Step(dynamics, "observation", x, moment, batch)
    errors, variances = np.empty((len(moment.y), batch.size)), np.empty((len(moment.y), batch.size))
    for name, distribution in dynamics.distributions(step).items():
        columns = dynamics.signature.outputs[name].columns
        error, variance, y = errors[columns], variances[columns], moment.y[columns]
        mean, variance[:] = _moments(unrolled(distribution), step)
        np.subtract(y[:, None], mean, out=error)
        if dynamics.signature.outputs[name].circular:
            error[:] = near(error, 0.0)
        present = y == y
        if moment.present < len(moment.y):
            error[~present] = variance[~present] = 0.0
        if not (np.isfinite(error).all() and 0 <= variance.min() <= variance.max() < np.inf):
            _refuse(name, distribution, np.where(variance >= 0, error + variance, np.nan), step, context)
        if is_correlated(distribution) and present.any():
            error[present], variance[present] = _decorrelated(error[present], distribution, present, step, local)
    return {"errors": errors, "variances": variances}


def _moments(distribution: Distribution, step: Step) -> tuple[np.ndarray, np.ndarray]:
    try:
        return distribution.mean, distribution.variance
    except UnsupportedError as error:
        raise UnsupportedError(
            f"An ensemble Kalman filter needs the mean and the variance of {step._place()}, and {error} Or use "
            '.method("block"), which needs only its density.'
        ) from None


def _refuse(name: str, distribution: Distribution, values: np.ndarray, step: Step, context: Context) -> None:
    if not np.isfinite(values).any(axis=1).all() and not any(map(distribution.problem, range(step.size))):
        raise UnsupportedError(
            f"{step._place()} gives {type(distribution).__name__} with no finite mean and variance at {step._moment}, "
            'which an ensemble Kalman filter needs: use .method("block"), or a particle filter.'
        )
    context.dynamics._finite(f"the mean or the variance of {name!r}", values, distribution, step)


def is_correlated(distribution: Distribution) -> bool:
    """Whether it is a joint normal with anything off its diagonal."""
    if not isinstance(distribution, MultivariateNormal):
        return False
    return bool(np.count_nonzero(distribution.cov) > np.count_nonzero(distribution.variance))


def _decorrelated(
    errors: np.ndarray, joint: Distribution, present: np.ndarray, step: Step, local: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's error given those before it, and its variance."""
    assert isinstance(joint, MultivariateNormal)
    if local or joint.cov.ndim > 2:
        raise UnsupportedError(
            f"The noise of {step._place()} is correlated between columns. Only enkf and etkf allow that, and only with "
            "one covariance matrix for all the members."
        )
    try:
        root = np.linalg.cholesky(joint.cov[np.ix_(present, present)])
    except np.linalg.LinAlgError:
        raise ModelError(f"In {step._place()} at {step._moment}, {joint.problem(0)}.") from None
    deviations = np.diag(root)[:, None]
    return deviations * scipy.linalg.solve_triangular(root, errors, lower=True), deviations**2
