"""Guides that are derived from the model: its normal noises are drawn given the coming observation."""

from __future__ import annotations

import math
from collections.abc import Sequence

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.interfaces import Context
from smcframe.errors import UnsupportedError
from smcframe.graph import GaussianForm, Linearisation, structure_of, surrogates
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch
from smcframe.proposals import gaussian_algebra as algebra
from smcframe.proposals import linearity
from smcframe.proposals.gaussian_algebra import NOTHING, Seen
from smcframe.proposals.guides import Guide
from smcframe.support.circle import near

_MOST_PASSES = 8
_REACH = 1.5
"""How far a pass may move the point of linearisation, in deviations of the noise: a full step overshoots exp."""
_SETTLED = 0.1
"""A particle's passes end once its means move by less than this many of their own deviations."""
_UNGUIDED = 0.1
"""The share of particles that move blind. No weight can then exceed ten times the plain filter's."""


def derived_guide(context: Context) -> Guide:
    """The best guide that the model's trace gives, or an `UnsupportedError` with the reason."""
    dynamics, moment = context.dynamics, linearity.first_moment(context)
    name = type(dynamics.model).__name__
    seeing = form = structure_of(dynamics, moment).linearised(sample_rest=True)
    if len(form.columns) < dynamics.signature.width:
        dynamics = surrogates.moment_matched(dynamics, form)
        seeing = structure_of(dynamics, moment).linearised(sample_rest=True)
    coupling = linearity.Coupling.of(seeing, dynamics, moment)
    if not coupling.noisy:
        raise UnsupportedError(f"{name}.transition has no noise that is normal, or a scale mixture of normals.")
    if not len(seeing.columns):
        raise UnsupportedError(f"{name}.observation has no distribution with a mean and a variance.")
    if coupling.exact and seeing is form:
        return Optimal(form, coupling.informative, not coupling.sampled)
    return Linearised(form, seeing, coupling.informative, coupling.sampled, dynamics.signature.circular_columns)


@attrs.frozen(eq=False)
class Optimal(Guide):
    """The state given the state before and the observation, where that is normal (Doucet et al., 2000)."""

    _form: GaussianForm
    informed: bool
    weighs_exactly: bool

    def move(self, x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics) -> tuple[Arrays, np.ndarray]:
        form = self._form
        moved = form.transition(x, moment, batch)
        seen = Seen.of(form.observation(moved.rest | form.unpack(moved.mean), moment, batch), moment.y, moment.observed)
        found = algebra.condition(NOTHING, moved.jacobian[:, :0], moved.root, seen)
        algebra.check_spread(found, dynamics.model, moment, batch)
        root = found.root[:, : max(moved.root.shape[1] + seen.root.shape[1] - len(seen.root), 0)]
        normals = batch.noise("guide", moment.t).normal((root.shape[1],))
        new = moved.rest | form.unpack(moved.mean + found.shift + algebra.applied(root, normals))
        return {name: new[name] for name in x}, found.log_density


@attrs.frozen(eq=False)
class Linearised(Guide):
    """Draws the noises from an iterated extended Kalman update, and weighs by the model's true densities."""

    _form: GaussianForm
    _seeing: GaussianForm
    informed: bool
    _samples: bool
    """Whether some other noise is drawn first, on which the update then depends."""
    _circular: np.ndarray
    """For each observed column, whether it is an angle."""

    def move(self, x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics) -> tuple[Arrays, np.ndarray]:
        return self._drawn(
            *self._noises(self._form.transition(x, moment, batch), moment, batch), x, moment, batch, dynamics
        )

    def trials(self, x: Arrays, moment: Moment, batches: Sequence[Batch], dynamics: Dynamics) -> list[np.ndarray]:
        if self._samples:
            return Guide.trials(self, x, moment, batches, dynamics)
        update = self._noises(self._form.transition(x, moment, batches[0]), moment, batches[0])
        return [self._drawn(*update, x, moment, batch, dynamics)[1] for batch in batches]

    def _drawn(
        self, centre: np.ndarray, root: np.ndarray, x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics
    ) -> tuple[Arrays, np.ndarray]:
        noise = batch.noise("guide", moment.t)
        blind = noise.uniform() < _UNGUIDED
        normals = noise.normal((len(centre),))
        normals = np.where(blind, normals, centre + algebra.applied(root, normals))
        odds = algebra.log_density(root, normals - centre) - algebra.log_density(algebra.identity(len(root)), normals)
        new = self._form.move(x, moment, batch, normals)
        ratio = -np.logaddexp(math.log(_UNGUIDED), math.log1p(-_UNGUIDED) + odds)
        return new, ratio + dynamics.log_likelihood(new, moment, batch)

    def _noises(self, moved: Linearisation, moment: Moment, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Their mean and root, given the observation."""
        form, count = self._seeing, moved.root.shape[1]
        eye = algebra.identity(count)
        about = np.zeros((count, batch.size))
        angles = self._circular[form.columns][moment.observed[form.columns]]
        centre, root, going = np.full_like(about, np.inf), eye, np.ones(batch.size, bool)
        for _ in range(_MOST_PASSES if self.informed else 1):
            point = moved.rest | form.unpack(moved.mean + algebra.applied(moved.root, about))
            seen = Seen.of(
                form.observation(point, moment, batch), moment.y[form.columns], moment.observed[form.columns]
            )
            if angles.any():  # an error in an angle is the shorter way round
                seen.mean = np.where(angles[:, None], near(seen.mean, seen.values[:, None]), seen.mean)
            slopes = algebra.product(seen.jacobian, moved.root)
            seen = Seen(seen.values, seen.mean - algebra.applied(slopes, about), slopes, seen.root)
            found = algebra.condition(NOTHING, eye[:, :0], eye, seen)
            # An approximation with no spread, such as that of a count whose mean is 0, guides nothing.
            spreads = np.abs(found.root.diagonal().T)
            usable = np.isfinite(found.shift).all(axis=0) & (spreads > 1e-12).all(axis=0)
            shift = np.where(usable, found.shift, 0.0)
            root = np.where(going, np.where(usable, found.root, eye), root)
            moves = (np.abs(shift - centre) > _SETTLED * spreads).any(axis=0)
            centre, going = np.where(going, shift, centre), going & moves
            if type(going) is np.ndarray and not going.any():  # a trace must take every pass, to the same end
                break
            about = about + np.clip(centre - about, -_REACH, _REACH)
        return centre, root
