"""The unscented transform (Julier and Uhlmann, 1997; Wan and van der Merwe, 2000), as a linear model for each step.

For a state N(m, L L') of d numbers and c² = alpha² (d + kappa), an equation f is run at m and at m ± c L[:, j]. With

    slope[j] = (f(+) - f(-)) / 2c,    bend[j] = (f(+) + f(-)) / 2 - f(m),    shift = sum(bend) / c²,

the usual weighted sums of these points have the mean f(m) + shift, and the covariance

    slope slope' + bend bend' / c² + (beta - alpha²) shift shift'.

So f acts as a line with the matrix slope L⁻¹, and the other two terms are noise. The Kalman filter and smoother of that
line are the unscented ones, and in square-root form they cannot lose their definiteness. The model's own noise is
treated in the same way at m, one draw at a time, which is exact when it is added to the state.

An angle may jump by a whole turn between two of these points. So the equation is also run at points along the way from
the centre, which show every such jump, and the jumps are taken out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.distributions import Distribution, MultivariateNormal, Normal
from smcframe.distributions.circular import unrolled
from smcframe.distributions.noise import Noise
from smcframe.errors import OptionError, UnsupportedError
from smcframe.exact.problem import Problem, batch_of
from smcframe.exact.system import Affine, Normals, System
from smcframe.graph.gaussian import VectorForm
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.signature import LAST_Y, PREVIOUS, PREVIOUS_Y, Signature
from smcframe.model.step import Step
from smcframe.support.circle import turns_to
from smcframe.support.validation import is_number

_NOISE_REACH = math.sqrt(3)
"""Points this far out have the fourth moment of a normal distribution."""
_ROUNDING = 8 * np.finfo(float).eps
_STRAIGHT, _STEPWISE = np.ones(1), np.arange(1, 9) / 8
"""The shares of the way from the centre to a point at which an equation is run: without angles, and with them."""


@attrs.frozen
class SigmaPoints:
    """Where the points lie, and how they are weighted."""

    alpha: float
    beta: float
    kappa: float

    def __attrs_post_init__(self) -> None:
        for name, value in attrs.asdict(self).items():
            if not (is_number(value) and math.isfinite(value)) or (name == "alpha" and value <= 0):
                raise OptionError(f"{name} is {value!r}: give a {'positive ' * (name == 'alpha')}number.")

    def reach(self, d: int) -> float:
        """How many standard deviations the points lie from the mean."""
        if d + self.kappa <= 0 or self.beta * d + self.alpha**2 * self.kappa < 0:
            raise OptionError(
                f"With a state of {d} number(s), beta={self.beta:g} and kappa={self.kappa:g} can give a negative "
                "variance: raise them, or leave them at 2 and 0."
            )
        return self.alpha * math.sqrt(d + self.kappa)


class _GivenNoise(Noise):
    """Normals that are all zero, or else on a `way` out: groups 2k and 2k + 1 probe draw number k on either side."""

    __slots__ = ("way",)

    def __init__(self, size: int, way: np.ndarray | None = None) -> None:
        super().__init__(0, 0, 0, size)
        self.way = way

    def normal(self, rows: tuple[int, ...] = ()) -> np.ndarray:
        normals = np.zeros((math.prod(rows), self.size))
        if self.way is not None:
            own, groups = np.arange(len(normals)), normals.reshape(len(normals), -1, len(self.way))
            groups[own, 2 * (self.draws + own)] = _NOISE_REACH * self.way
            groups[own, 2 * (self.draws + own) + 1] = -_NOISE_REACH * self.way
        self.draws += len(normals)
        return normals.reshape(*rows, self.size)


class _AsNormal(Dynamics):
    """The model, with each distribution replaced by the normal one that has its mean and variance."""

    noise: _GivenNoise

    def _sample(self, distribution: Distribution, step: Step) -> Any:
        distribution = unrolled(distribution)
        if isinstance(distribution, Normal | MultivariateNormal):
            return self._guarded(distribution.sample, step, self.noise)
        kind = type(distribution).__name__
        if distribution.discrete and step._method != "observation":
            raise UnsupportedError(f"{step._place()} draws whole numbers from {kind}.")
        mean, variance = distribution.mean, distribution.variance
        if distribution.problem(0) is None and not np.isfinite(variance).any():
            raise UnsupportedError(f"{step._place()} has {kind} noise, which has no finite variance.")
        rows = np.broadcast_shapes(np.shape(mean), np.shape(variance))[:-1]
        return mean + np.sqrt(variance) * self.noise.normal(rows)


@attrs.frozen(eq=False)
class _Equation:
    run: Callable[[np.ndarray], np.ndarray]
    """Takes `(d, points)` and gives `(outputs, points)`."""
    angles: np.ndarray
    """For each output, whether it is an angle."""

    @property
    def way(self) -> np.ndarray:
        return _STEPWISE if self.angles.any() else _STRAIGHT

    def ends(self, values: np.ndarray, centre: np.ndarray | None = None) -> np.ndarray:
        """From the values along each way, those at its end, with no jumps. The first way may stay at the centre."""
        if not self.angles.any():
            return values
        ways = values.reshape(len(values), -1, len(self.way))
        starts = np.broadcast_to((values[:, :1] if centre is None else centre)[..., None], (*ways.shape[:2], 1))
        jumps = turns_to(np.diff(ways, prepend=starts), 0.0).sum(axis=2)
        return ways[..., -1] + np.where(self.angles[:, None], jumps, 0.0)


def _angle_rows(signature: Signature) -> np.ndarray:
    """For each row of the state, whether it is an angle or the memory of one."""
    names = {prefix + name for name in signature.angles for prefix in ("", PREVIOUS)}
    names |= {prefix + name for name in signature.circular_outputs for prefix in (LAST_Y, PREVIOUS_Y)}
    return np.array([name in names for name, form in signature.carried.items() for _ in range(form.width)], bool)


def vector_form(problem: Problem) -> VectorForm:
    signature = problem.dynamics.signature
    if "rng" in signature.uses:
        raise UnsupportedError(f"{problem.name} draws from step.rng, whose noise cannot be set: use step.draw.")
    for name in (name for name, component in signature.carried.items() if component.integer):
        raise UnsupportedError(f"In {problem.name}.transition, {name!r} holds integers, so it is not Gaussian.")
    return VectorForm(problem.dynamics, list(signature.carried))


def unscented_system(problem: Problem, form: VectorForm, points: SigmaPoints, start: Normals | None) -> System:
    """The lines that the unscented filter fits, each to the normal distribution that it has reached."""
    model = _AsNormal(problem.dynamics.model, problem.dynamics.signature)
    angles, circular = _angle_rows(model.signature), model.signature.circular_columns

    def equation(method: Callable[..., Arrays], moment: Moment) -> _Equation:
        def run(vector: np.ndarray) -> np.ndarray:
            size = vector.shape[1]
            given = () if moment.t == 0 else (form.unpack(vector),)
            found = method(*given, moment, batch_of(size))
            names = found if method == model.observe else form.rows
            return np.concatenate([found[name].reshape(-1, size) for name in names])

        return _Equation(run, circular if method == model.observe else angles)

    if start is None:
        initial, nowhere = equation(model.initial, problem.series.moment(0)), np.zeros(0)
        centre = _without_noise(model, initial, nowhere[:, None])
        shift, noise = _noise(model, initial, nowhere, centre)
        start = Normals((centre[:, 0] + shift)[None], _triangular(noise)[None])
    state, transitions, observations = start, [], []
    for t in problem.steps:
        moment = problem.series.moment(t)
        transitions.append(_line(model, equation(model.transition, moment), state, points))
        predicted = transitions[-1].of(state)
        line = _line(model, equation(model.observe, moment), predicted, points)
        observations.append(line.facing(moment.y, predicted.means, circular))
        step = System(state, transitions[-1], observations[-1]).filter(moment.y[None], states=False)
        if not step.steps:
            break
        state = step.filtered
    return System(start, Affine.joined(transitions), Affine.joined(observations))


def _line(model: _AsNormal, equation: _Equation, state: Normals, points: SigmaPoints) -> Affine:
    """The formulas at the top of this file, for one equation."""
    mean, root = state.means[0], _triangular(state.roots[0])
    d, reach = len(mean), points.reach(len(mean))
    ways = reach * np.hstack([np.zeros((d, 1)), root, -root])[..., None] * equation.way
    values = equation.ends(_without_noise(model, equation, mean[:, None] + ways.reshape(d, -1)))
    centre = values[:, :1]
    slopes, bends = _differences(values[:, 1 : d + 1], values[:, d + 1 :], centre, reach)
    excess = (math.sqrt(max(1 + d * (points.beta - points.alpha**2) / reach**2, 0)) - 1) / d
    curvature = (bends + excess * bends.sum(axis=1, keepdims=True)) / reach
    # Each row is scaled to its own deviation, so that the units of a component cannot decide the rank.
    scales = np.linalg.norm(root, axis=1)
    scales[scales == 0] = 1.0
    solution, _, rank, _ = np.linalg.lstsq(root.T / scales, slopes.T, rcond=1e-12)
    matrix = solution.T / scales
    unexplained = _without_rounding(slopes - matrix @ root, values) if rank < d else slopes[:, :0]
    shift, noise = _noise(model, equation, mean, centre)
    offset = centre[:, 0] + bends.sum(axis=1) / reach**2 + shift - matrix @ mean
    return Affine(offset[None], np.ascontiguousarray(matrix[None]), _triangular(curvature, unexplained, noise)[None])


def _without_noise(model: _AsNormal, equation: _Equation, vectors: np.ndarray) -> np.ndarray:
    model.noise = _GivenNoise(vectors.shape[1])
    return equation.run(vectors)


def _noise(model: _AsNormal, equation: _Equation, mean: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, ...]:
    """What the noise adds to the mean, and a root of its covariance. The last call has counted its draws."""
    if not (draws := model.noise.draws):
        return np.zeros(len(centre)), centre[:, :0]
    model.noise = _GivenNoise(2 * draws * len(equation.way), equation.way)
    values = equation.ends(equation.run(np.repeat(mean[:, None], model.noise.size, axis=1)), centre)
    slopes, bends = _differences(values[:, ::2], values[:, 1::2], centre, _NOISE_REACH)
    return bends.sum(axis=1) / 3, np.hstack([slopes, math.sqrt(2) / 3 * bends])


def _differences(above: np.ndarray, below: np.ndarray, centre: np.ndarray, reach: float) -> tuple[np.ndarray, ...]:
    """The slopes and the bends."""
    rises, falls = above - centre, below - centre
    return (rises - falls) / (2 * reach), _without_rounding((rises + falls) / 2, np.hstack([above, below]))


def _without_rounding(differences: np.ndarray, values: np.ndarray) -> np.ndarray:
    """So that a linear equation with no noise is given none."""
    return np.where(np.abs(differences) > _ROUNDING * np.abs(values).max(axis=1, keepdims=True), differences, 0.0)


def _triangular(*roots: np.ndarray) -> np.ndarray:
    """The Cholesky factor, up to its columns' signs, of the sum of the covariances that have these roots."""
    size = len(roots[0])
    return np.transpose(np.linalg.qr(np.hstack([*roots, np.zeros((size, size))]).T, mode="r")).copy()
