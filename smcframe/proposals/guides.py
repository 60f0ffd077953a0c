"""Ways to move particles with the coming observation in view, and the model's own methods for that."""

from __future__ import annotations

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.distributions import Distribution
from smcframe.distributions.base import joint_log_prob
from smcframe.engine.interfaces import Context
from smcframe.errors import ModelError, UnsupportedError, suggest
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch
from smcframe.model.signature import Component, visible
from smcframe.model.step import Step

if TYPE_CHECKING:
    from smcframe.graph import Factorization


class Guide(abc.ABC):
    __slots__ = ()

    informed: bool = True
    """Whether the observation can change where it draws."""

    weighs_exactly: bool = False
    """Whether a move's weight is the predictive density itself, and not an estimate of it."""

    @abc.abstractmethod
    def move(self, x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics) -> tuple[Arrays, np.ndarray]:
        """As `Proposal.move`, at a step where something is observed. It may be traced."""

    def trials(self, x: Arrays, moment: Moment, batches: Sequence[Batch], dynamics: Dynamics) -> list[np.ndarray]:
        """The log-weights of a move for each batch."""
        return [self.move(x, moment, batch, dynamics)[1] for batch in batches]


@attrs.frozen(eq=False)
class Blind(Guide):
    """The model's own transition."""

    informed = False

    def move(self, x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics) -> tuple[Arrays, np.ndarray]:
        new = dynamics.transition(x, moment, batch)
        return new, dynamics.log_likelihood(new, moment, batch)


class _Incomplete(BaseException):
    """The model read a row with a missing value. Its own handlers do not catch this."""


class SightedStep(Step):
    """The step that a model's `guide` and `look_ahead` get."""

    __slots__ = ("moved",)

    _dynamics: Dynamics
    moved: Mapping[str, Any]
    """In `guide`: the new state as `transition` drew it. The components that are not guided keep these values."""

    @property
    def y(self) -> Any:
        """The observation at `t`: a number, a constant vector, or a mapping of them by name."""
        signature, moment = self._dynamics.signature, self._moment
        if moment.present < len(moment.y):
            raise _Incomplete
        values = {name: output.pick(moment.y.copy()) for name, output in signature.outputs.items()}
        return values if signature.named_outputs else values.popitem()[1]

    @property
    def previous(self) -> Mapping[str, Any]:
        return self._dynamics._view(self._state, "")

    @property
    def previous_y(self) -> Any:
        return Step(self._dynamics, "transition", self._state, self._moment, self._batch).previous_y


def _ask(
    dynamics: Dynamics, method: str, x: Arrays, moment: Moment, batch: Batch, moved: Arrays | None = None
) -> tuple[Any, Step]:
    """What an optional method gives. It is None if the method needs a value that is missing."""
    step = SightedStep(dynamics, method, dynamics.restarted(x, moment), moment, batch)
    if moved is not None:
        step.moved = dynamics._view(moved, "")
    try:
        return dynamics.call(getattr(dynamics.model, method, lambda *_: None), step), step
    except _Incomplete:
        return None, step


@attrs.frozen(eq=False)
class OwnGuide(Guide):
    """The model's `guide`. What it leaves out is drawn by `transition`, and what has no noise is worked out."""

    _equation: Factorization

    @classmethod
    def of(cls, context: Context) -> OwnGuide:
        from smcframe.proposals.linearity import structure_for

        dynamics = context.dynamics
        if dynamics.max_substep is not None:
            raise UnsupportedError(
                f"{type(dynamics.model).__name__}.guide cannot be weighed, since the transition runs in sub-steps "
                "and has no density: remove it, to have a guide derived from the model."
            )
        return cls(structure_for(context).transition)

    def move(self, x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics) -> tuple[Arrays, np.ndarray]:
        components = dynamics.signature.components
        moved = dynamics.transition(x, moment, batch)
        given, step = _ask(dynamics, "guide", x, moment, batch, moved)
        if given is None:
            return moved, dynamics.log_likelihood(moved, moment, batch)
        guides = self._checked(given, step)
        new = visible(moved) | {n: dynamics.to_array(n, guides[n], components[n], step) for n in guides}
        laws = self._equation.distributions(new, x, moment, dynamics)
        ratio = np.zeros(batch.size)
        for name, law in self._equation.laws.items():
            if name in guides:
                target, drawn = (
                    dynamics._guarded(joint_log_prob, step, d, new[name]) for d in (laws[name], guides[name])
                )
                ratio = ratio + dynamics._usable(name, np.zeros(batch.size) + target, laws[name], step)
                ratio = ratio - dynamics._finite(
                    f"the log density of {name!r}", np.zeros(batch.size) + drawn, guides[name], step
                )
            elif law.given & guides.keys():
                new[name] = dynamics.to_array(name, laws[name], components[name], step)
        # A draw that the transition rules out has no weight, and the model must never see it.
        new = {name: np.where(ratio == -np.inf, moved[name], array) for name, array in new.items()}
        new = dynamics.carry(new, x, moment, batch)
        return new, ratio + dynamics.log_likelihood(new, moment, batch)

    def _checked(self, given: Any, step: Step) -> dict[str, Distribution]:
        place, laws = step._place(), self._equation.laws
        if not isinstance(given, Mapping):
            raise ModelError(f"{place} gave {type(given).__name__}: return distributions by component, or None.")
        for name, source in given.items():
            if name not in laws:
                raise ModelError(f"{place} gave {name!r}, which is not a component. {suggest(name, laws)}")
            if laws[name].kind in ("static", "deterministic") and not isinstance(source, Distribution):
                continue
            if laws[name].kind != "drawn":
                raise UnsupportedError(
                    f"{place} gave {name!r}, which transition does not draw from one distribution of its own, so "
                    "it has no density to weigh by: leave it out."
                )
            if not isinstance(source, Distribution):
                raise ModelError(f"{place} gave a value for {name!r}: give its distribution, or leave it out.")
        guides = {name: given[name] for name in laws if isinstance(given.get(name), Distribution)}
        for name, law in laws.items():
            if name not in guides and law.kind not in ("static", "deterministic") and law.given & guides.keys():
                raise UnsupportedError(
                    f"{place} gave {min(law.given & guides.keys())!r}, on whose new value the draw of {name!r} "
                    "depends: give both, or neither."
                )
        return guides


def own_look_ahead(dynamics: Dynamics, x: Arrays, moment: Moment, batch: Batch) -> np.ndarray:
    """The log density of the coming observation, as the model's `look_ahead` guesses it."""
    given, step = _ask(dynamics, "look_ahead", x, moment, batch)
    outputs, total = dynamics.signature.outputs, np.zeros(batch.size)
    if isinstance(given, Distribution) and len(outputs) == 1:
        given = dict.fromkeys(outputs, given)
    if isinstance(given, Distribution) or (isinstance(given, Mapping) and not given.keys() <= outputs.keys()):
        raise ModelError(f"{step._place()} must name its distributions as observation does. {suggest('', outputs)}")
    if isinstance(given, Mapping):
        terms = (dynamics._log_density(name, each, step) for name, each in given.items())
        return sum((term for term in terms if term is not None), total)
    if given is None:
        return total
    return dynamics._usable("y", total + dynamics._spread("its guess", given, Component(), step), given, step)
