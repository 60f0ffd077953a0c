"""The ways to maximise a likelihood, as fits and profiles use them."""

from __future__ import annotations

from typing import Any, TypeAlias

import attrs
import numpy as np

from smcframe.errors import UnknownNameError, suggest
from smcframe.inference.gradients import Chart
from smcframe.inference.if2 import IteratedFiltering, first_walk, iterate
from smcframe.inference.ifad import IFAD, ascend, newton_steps
from smcframe.inference.problem import Objective
from smcframe.inference.surface import MOST_CROSSED, gain_left, search_panel
from smcframe.support.validation import among

FitMethod: TypeAlias = str | IteratedFiltering | IFAD
_NAMED: dict[str, FitMethod] = {"search": "search", "if2": IteratedFiltering(), "ifad": IFAD()}
_LOOKS = 4
"""The gradients that a fresh look averages."""


@attrs.frozen(eq=False)
class End:
    """Where a start led."""

    start: np.ndarray
    point: np.ndarray
    converged: bool
    trace: dict[str, np.ndarray] = attrs.Factory(dict)
    ahead: np.ndarray | None = None
    """For a method that cannot itself tell a top from a slow climb: a point further along the way that it came."""
    covariance: np.ndarray | None = None
    """The inverse of the curvature, if the method found one on its way."""
    information: np.ndarray | None = None
    """The same for the sum of the outer products of the observations' gradients."""


def chosen(method: Any) -> FitMethod:
    if not (among(method, _NAMED) or isinstance(method, IteratedFiltering | IFAD)):
        raise UnknownNameError(f"There is no method {method!r}. {suggest(method, _NAMED)}")
    return _NAMED[method] if isinstance(method, str) else method


def name_of(method: FitMethod) -> str:
    return next(name for name, usual in _NAMED.items() if isinstance(method, type(usual)))


def climbed(method: FitMethod, objective: Objective, starts: list[np.ndarray], held: int | None = None) -> list[End]:
    """Maximises from each start, side by side. Both kinds of iterated filtering can hold one coordinate where it is."""
    if isinstance(method, IFAD):
        return _by_gradients(method, objective, starts, held)
    if isinstance(method, IteratedFiltering):
        return _iterated(method, objective, starts, held)
    return _searched(objective, starts)


def fresh_look(objective: Objective, best: End, ends: list[End], count: int) -> float:
    """The gain that new runs show beyond doubt, somewhere near the best end; or else 0.

    The gradient points the way if the method used it. It also does so where there are too many parameters for
    differences of the likelihood to follow a ridge.
    """
    if not best.converged or best.ahead is None:
        return 0.0
    others = [best.ahead, *((best.point + each.point) / 2 for each in ends if each is not best)]
    is_large = len(objective.problem.coordinates.local) > MOST_CROSSED and not objective.target.exact
    has_gradients = (best.information is not None or is_large) and objective.has_gradients()
    if has_gradients:
        others += [best.point + step for step in _steps_from(objective, best)]
    return gain_left(objective, best.point, others, count, differences=best.information is None or not has_gradients)


def _steps_from(objective: Objective, end: End) -> list[np.ndarray]:
    stencil = Chart(objective.transforms).stencil(end.point)
    slopes = objective.slopes([(stencil, ("look", n), not n and end.information is None) for n in range(_LOOKS)])
    information = slopes[0].information if end.information is None else end.information
    if information is None or not all(each.is_finite for each in slopes):
        return []
    return newton_steps(slopes, information, objective.transforms.bounded)


def _searched(objective: Objective, starts: list[np.ndarray]) -> list[End]:
    if objective.problem.coordinates.specific:
        return [End(start, *search_panel(objective, start, n)) for n, start in enumerate(starts)]
    pairs = zip(starts, objective.from_starts(starts), strict=True)
    return [End(z, each.point, each.converged, covariance=each.covariance) for z, each in pairs]


def _iterated(method: IteratedFiltering, objective: Objective, starts: list[np.ndarray], held: int | None) -> list[End]:
    ends, last, given = [], -(-method.iterations // 5), len(objective.problem.starts)
    walk = first_walk(method, objective)
    if held is not None:
        walk[held], given = 0.0, len(starts)
    # A start that is drawn lies no further off than the walk can come back from.
    starts = starts[:given] + [starts[0] + (each - starts[0]) * np.minimum(walk, 1.0) for each in starts[given:]]
    for start, means, values in zip(starts, *iterate(method, objective, starts, walk), strict=True):
        # The swarm wanders about the maximum, so the mean of the last passes is nearer than the last alone.
        point = means[-last:].mean(axis=0)
        ahead = 2 * point - means[len(means) // 3 :][:last].mean(axis=0)
        ends.append(End(start, point, _has_levelled(values, last, len(point)), _trace(objective, means, values), ahead))
    return ends


def _has_levelled(values: np.ndarray, last: int, dimensions: int) -> bool:
    """The walk itself costs likelihood for each coordinate, so the passes gain a little from cooling alone."""
    if last < 2 or not np.isfinite(recent := values[-2 * last :]).all():
        return False
    noise = np.diff(recent).std() / np.sqrt(last)
    return recent[last:].mean() - recent[:last].mean() < max(1, dimensions / 4) + 3 * noise


def _by_gradients(method: IFAD, objective: Objective, starts: list[np.ndarray], held: int | None) -> list[End]:
    gaps = objective.use_gradients(method.discount)  # a model that has none is refused before any work is done
    for message in gaps if held is None else ():
        objective.job.warn(message)
    ends = [End(each, each, False) for each in starts]
    if method.iterations:
        ends = _iterated(method._filtering(), objective, starts, held)
    transforms, moving = objective.transforms, np.arange(len(objective.transforms)) != held
    if objective.target.exact and objective.problem.coordinates.specific and held is None:
        pairs = zip(ends, _searched(objective, [end.point for end in ends]), strict=True)
        return [attrs.evolve(later, start=end.start, trace=end.trace) for end, later in pairs]

    def whole(end: End, points: np.ndarray) -> np.ndarray:
        filled = np.tile(end.start, (*points.shape[:-1], 1))
        filled[..., moving] = points
        return filled

    def chart(end: End) -> Chart:
        values = list(transforms.constrain(end.start).items())
        return Chart(transforms, {} if held is None else dict([values[held]]))

    if objective.target.exact:
        shape = np.eye(moving.sum())
        states = objective.searched({("ifad", n): (chart(e), e.point[moving], shape) for n, e in enumerate(ends)})
        return [End(e.start, whole(e, s.point), s.converged, e.trace) for e, s in zip(ends, states, strict=True)]
    searches = [(chart(end), ascend(method, end.point[moving], transforms.bounded[moving])) for end in ends]
    ascents = objective.driven({("ifad", n): each for n, each in enumerate(searches)})
    found = []
    for end, ascent in zip(ends, ascents, strict=True):
        later, point = _trace(objective, whole(end, ascent.points), ascent.values), whole(end, ascent.point)
        trace = {name: np.append(end.trace.get(name, []), each) for name, each in later.items()}
        ahead = 2 * point - whole(end, ascent.points[len(ascent.points) // 3])
        found.append(End(end.start, point, ascent.converged, trace, ahead, information=ascent.information))
    return found


def _trace(objective: Objective, points: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
    scales = zip(objective.transforms.by_name.items(), points.T, strict=True)
    trace = objective.problem.coordinates.flat({name: scale.constrain(z) for (name, scale), z in scales})
    return trace | {"log_likelihood": values}
