"""A model as x' = f(x) + G e and y = h(x) + H e, with standard normal e, and exact derivatives."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.errors import UnsupportedError
from smcframe.graph import autodiff
from smcframe.graph.interpreted import draw, sources_of
from smcframe.graph.linearize import Stage, Terms, smooth_normals
from smcframe.graph.recorder import Trace
from smcframe.graph.trace import place_of
from smcframe.graph.tracer import blank
from smcframe.kernels.lazy import checks
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch
from smcframe.model.step import Step

_differentiating = threading.Lock()
"""A stage adds its derivatives to a trace that threads may share."""


@attrs.frozen(eq=False)
class Linearisation:
    """mean + jacobian (v - v0) + root e, for the Gaussian vector v near v0, and standard normals e.

    A matrix has the particle axis last, of length 1 if it is the same for all, and may be read-only.
    """

    mean: np.ndarray
    jacobian: np.ndarray
    root: np.ndarray
    rest: Arrays
    """The carried arrays outside the vector, as they were sampled."""

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the noise."""
        return np.einsum("ikm,jkm->ijm", self.root, self.root)


class VectorForm:
    """Some of a model's carried arrays as the rows of one vector."""

    def __init__(self, dynamics: Dynamics, names: Sequence[str]) -> None:
        self._dynamics, self._forms = dynamics, dynamics.signature.carried
        ends = np.cumsum([0, *(self._forms[name].width for name in names)]).tolist()
        self.rows = {name: slice(*ends[at : at + 2]) for at, name in enumerate(names)}
        self.size: int = ends[-1]

    def pack(self, x: Arrays) -> np.ndarray:
        """The Gaussian arrays as one `(d, m)` vector."""
        return _stacked([x[name] for name in self.rows], 0)

    def unpack(self, vector: np.ndarray) -> Arrays:
        """Views of a `(d, m)` vector, by name."""
        x = {name: vector[at if self._forms[name].rows else at.start] for name, at in self.rows.items()}
        return x | {name: x[name].reshape(*rows, -1) for name in x if len(rows := self._forms[name].rows) > 1}

    def _sources(self, x: Arrays, moment: Moment) -> dict[str, Any]:
        if self._dynamics.moments and moment.moments is None and moment.t:
            raise UnsupportedError(
                f"{type(self._dynamics.model).__name__} reads step.moments, which only a particle filter has."
            )
        return sources_of(self._dynamics, x, moment)


class GaussianForm(VectorForm):
    """Made by `Structure`. `traces` gives a stage's trace, and whether it holds at the given moment alone."""

    def __init__(
        self,
        dynamics: Dynamics,
        traces: Callable[[str, Moment], tuple[Trace, bool]],
        names: Sequence[str],
        terms: Terms,
        moment: Moment,
    ) -> None:
        super().__init__(dynamics, names)
        self._traces, self._terms, self._stages = traces, terms, dict[str, Stage]()
        later = attrs.evolve(moment, t=max(moment.t, 1))
        self._outputs = self._gaussian_outputs(later)
        outputs = dynamics.signature.outputs
        self.columns = np.array(
            [c for n in self._outputs for c in range(dynamics.signature.width)[outputs[n].columns]], int
        )
        with np.errstate(all="ignore"):
            for stage, at in (
                ("transition", later),
                ("observe", later),
                ("initial", attrs.evolve(moment, t=0)),
            ):
                self._stage(stage, at)

    def initial(self, moment: Moment, batch: Batch) -> Linearisation:
        """x0. Its jacobian is zero."""
        zeros: Arrays = {name: np.zeros((*form.rows, batch.size), form.dtype) for name, form in self._forms.items()}
        return self._chain("initial", zeros, moment, batch)

    def transition(self, x: Arrays, moment: Moment, batch: Batch) -> Linearisation:
        """The step into `moment`, about `x`."""
        return self._chain("transition", x, moment, batch)

    def move(self, x: Arrays, moment: Moment, batch: Batch, normals: np.ndarray) -> Arrays:
        """The model's own transition, with the `(k, m)` normals that the columns of `root` stand for."""
        start, used = x, 0
        for stage, at, noise in self._plan("transition", moment, batch):
            own = normals[used : used + len(stage.normals)]
            x = x | stage.run(self._sources(x, at), noise, own, batch.size)
            used = used + len(own)
        step = Step(self._dynamics, "transition", start, moment, batch)
        return {
            name: self._dynamics._finite(repr(name), a, None, step) if _holds_floats(a) else a for name, a in x.items()
        }

    def observation(self, x: Arrays, moment: Moment, batch: Batch) -> Linearisation:
        """The data's `columns` at `moment`, about `x`."""
        noise = functools.partial(draw, batch, moment.t, 0)
        y, jacobian, root = self._stage("observe", moment).linearise(self._sources(x, moment), noise, batch.size)
        found = Linearisation(_stacked(y.values(), batch.size), jacobian, root, {})
        return self._checked(found, "observation", x, moment, batch)

    def other_log_likelihood(self, x: Arrays, moment: Moment, batch: Batch) -> np.ndarray:
        """The log density of the values that are present outside `columns`."""
        y = moment.y.copy()
        y[self.columns] = np.nan
        others = attrs.evolve(moment, y=y, present=int(np.count_nonzero(y == y)))
        return self._dynamics.log_likelihood(x, others, batch)

    def _chain(self, method: str, x: Arrays, moment: Moment, batch: Batch) -> Linearisation:
        start, d, total = x, self.size, None
        for stage, at, noise in self._plan(method, moment, batch):
            new, jacobian, root = stage.linearise(self._sources(x, at), noise, batch.size)
            x = x | new
            if len(jacobian) < d:
                jacobian = self._widened(jacobian, stage.names, np.eye(d))
                root = self._widened(root, stage.names, np.zeros((d, root.shape[1])))
            total = (jacobian, root) if total is None else _composed(jacobian, root, *total)
        assert total is not None
        rest = {name: x[name] for name in self._forms if name not in self.rows}
        jacobian = np.zeros((d, d, 1)) if method == "initial" else total[0]
        return self._checked(Linearisation(self.pack(x), jacobian, total[1], rest), method, start, moment, batch)

    def _widened(self, slopes: np.ndarray, names: Sequence[str], others: np.ndarray) -> np.ndarray:
        """The derivatives of the whole vector, for a stage that replaces a part of it."""
        whole = blank((*others.shape, slopes.shape[2]), np.float64, [slopes])
        whole[...] = others[..., None]
        whole[[row for name in names for row in range(self.size)[self.rows[name]]]] = slopes
        return whole

    def _checked(self, found: Linearisation, method: str, x: Arrays, moment: Moment, batch: Batch) -> Linearisation:
        parts = {"the mean": found.mean, "a derivative": found.jacobian, "the noise's scale": found.root}
        for what, array in (parts | {repr(name): array for name, array in found.rest.items()}).items():
            if _holds_floats(array) and not checks.all_finite(array.ravel()):
                step = Step(self._dynamics, method, {} if method == "initial" else x, moment, batch)
                self._dynamics._finite(what, np.ascontiguousarray(array), None, step)
        return found

    def _plan(self, method: str, moment: Moment, batch: Batch) -> Iterator[tuple[Stage, Moment, Any]]:
        """The stages of a step, each with its moment and its noise."""
        dynamics, uses = self._dynamics, self._dynamics.signature.uses
        noise = functools.partial(draw, batch, moment.t, 0)
        if method == "initial":
            yield self._stage("initial", moment), moment, noise
        if uses & {"previous", "previous_y"}:
            yield self._stage("remember", moment), moment, noise
        if method == "transition":
            if dynamics.accumulators and not (dynamics.accumulate_over_missing and moment.after_missing):
                yield self._stage("restart", moment), moment, noise
            count, drawn = dynamics.substeps(moment), 0
            for remaining in range(count - 1, -1, -1):
                dt = moment.dt / count
                at = moment if count == 1 else attrs.evolve(moment, dt=dt, time=moment.time - remaining * dt)
                stage = self._stage("transition", at)
                yield stage, at, functools.partial(draw, batch, moment.t, drawn)
                drawn += stage.draws
        if "previous_y" in uses:
            yield self._stage("last_y", moment), moment, noise

    def _stage(self, name: str, moment: Moment) -> Stage:
        if name in self._stages:
            return self._stages[name]
        traced, pinned = self._traces(name, moment)
        names = [each for each in self.rows if each in traced.outputs]
        if name == "observe":
            names = self._outputs
            traced = attrs.evolve(traced, outputs={each: traced.outputs[each] for each in names})
        place = place_of(self._dynamics, name)
        with _differentiating:
            stage = Stage(self._dynamics, place, traced, self.rows, names, self._terms)
        if name == "observe" and self._terms.exact:
            self._require_normal_noise(traced, stage.normals, place)
        if not pinned:
            self._stages[name] = stage
        return stage

    def _gaussian_outputs(self, moment: Moment) -> list[str]:
        outputs, terms = self._dynamics.signature.outputs, self._terms
        drawn = self._traces("observe", moment)[0]
        if terms.sampling and not terms.exact:
            noisy = autodiff.always_noisy(
                drawn.graph, autodiff.sources(drawn.graph, drawn.nodes), smooth_normals(drawn)
            )
            return [name for name, nodes in drawn.outputs.items() if all(noisy[node] for node in nodes)]
        names = []
        for name in outputs:
            traced = drawn if name in drawn.outputs else self._traces("score", moment)[0]
            if not terms.sampling or autodiff.state_read(traced.graph, traced.outputs[name]) & self.rows.keys():
                names.append(name)
        for name in set(names) - drawn.outputs.keys():
            raise UnsupportedError(
                f"In {type(self._dynamics.model).__name__}.observation, the distribution of {name!r} has no "
                "sample method, so it cannot be read as Gaussian."
            )
        return names

    def _require_normal_noise(self, traced: Trace, normals: list[int], place: str) -> None:
        noisy = autodiff.always_noisy(traced.graph, autodiff.sources(traced.graph, traced.nodes), normals)
        for name, nodes in traced.outputs.items():
            if not all(noisy[node] for node in nodes):
                raise UnsupportedError(
                    f"In {place}, the noise of {name!r} is neither normal nor a mixture of normals whose scale "
                    "is free of the linear components."
                )


def _holds_floats(array: Any) -> bool:
    """A tracer holds none yet. The machine code that is made from it has checks of its own."""
    return isinstance(array, np.ndarray) and array.dtype.kind == "f"


def _stacked(arrays: Iterable[np.ndarray], size: int) -> np.ndarray:
    """`np.vstack`, at a third of its cost for a few small arrays."""
    rows = [array if array.ndim == 2 else array[None] for array in arrays]
    return np.concatenate(rows).astype(np.float64, copy=False) if rows else np.empty((0, size))


def _composed(
    jacobian: np.ndarray, root: np.ndarray, first_jacobian: np.ndarray, first_root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chain rule: the derivatives by the first vector, and by every normal so far."""
    by_vector, earlier = (np.einsum("ijm,jkm->ikm", jacobian, each) for each in (first_jacobian, first_root))
    size = max(earlier.shape[2], root.shape[2])
    roots = [np.broadcast_to(each, (*each.shape[:2], size)) for each in (earlier, root)]
    return by_vector, np.concatenate(roots, axis=1)
