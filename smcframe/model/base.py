"""The model interface."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import Any, TypeAlias

from smcframe.distributions import Distribution
from smcframe.model.equality import model_hash, same_model
from smcframe.model.step import Step

State: TypeAlias = Mapping[str, Any]
"""Components by name, particle axis last: `(m,)` for a scalar, `(d, m)` for a vector, `(ny, nx, m)` for a field."""


class Model(abc.ABC):
    """A state-space model. Subclass it with `@attrs.frozen`: the fields are the parameters.

    Each method gets any batch of the particles, `step.size` of them, and treats each alone.

    A continuous-time model may also define these, as class attributes, properties or fields:

    - `max_substep`: the longest time that one call of `transition` may cover.
    - `accumulators`: the components that restart from zero after each row of the data.
    - `accumulate_over_missing`: true if they run on over a row that is missing.

    Any model may define `moments`, the components whose mean and variance it reads from `step.moments`, and
    `constants`, the components that never move, whose distinct values are counted at the end of a run.
    `angles` is a tuple of the components and derived values that are angles in radians. Their summaries are circular.

    A model of a field may define a method `sites()`, which returns `Sites`, for the methods that localise.
    """

    __slots__ = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__eq__" not in vars(cls):  # attrs then leaves these in place of its own
            cls.__eq__, cls.__hash__ = same_model, model_hash  # type: ignore[assignment, method-assign]

    @abc.abstractmethod
    def initial(self, step: Step) -> State:
        """x0, which comes before the first observation: a distribution or a value for each component."""

    @abc.abstractmethod
    def transition(self, x: State, step: Step) -> State:
        """The state at `step.t`, given the state `x` before it: a distribution or a value for each component."""

    @abc.abstractmethod
    def observation(self, x: State, step: Step) -> Distribution | Mapping[str, Distribution]:
        """The distribution of the observation at `step.t`, or one for each named column."""

    def derived(self, x: State, step: Step) -> State:
        """Optional: named values that are summarised and smoothed like components."""
        return {}

    def backward(self, x: State, step: Step) -> State | None:
        """Optional: undoes step `step.t`, in the form of `transition`. `None` means that it is not known."""
        return None

    def guide(self, x: State, step: Step) -> State | None:
        """Optional: for `guided` and `auxiliary`, distributions for some drawn components, knowing `step.y`."""
        return None

    def look_ahead(self, x: State, step: Step) -> Any:
        """Optional: for `auxiliary`, a guess at the coming observation's distribution or log density."""
        return None

    def roles(self) -> Mapping[str, Any]:
        """Optional: what the components mean, for plots and summaries. Every key may be left out.

        - `fitted`: the component or derived value that the observation scatters about.
        - `link`: `log` or `logit`, if `fitted` is on that scale; `multiplier`: a number, or a covariate's name,
          by which the result is then multiplied.
        - `terms`: the names that add up to `fitted`.
        - `parameters`: the components that are parameters.
        - `regimes`: for each switch, its regimes, whose indicators are named `<switch>.<regime>`.
        - `minor`: names to show only on request, such as lags.
        - `unused`: the paths of parameters that have no effect, given the model's other options.
        """
        return {}

    def review(self, result: Any) -> Mapping[str, Any] | None:
        """Optional: warns of anything in a finished result that may mislead, and gives named diagnostics."""
        return None


def defines(model: Model, method: str) -> bool:
    """Whether a model has this optional method. A wrapper has it only if every model inside does."""
    if inner := getattr(model, "_models", ()):
        return all(defines(each, method) for each in inner)
    return getattr(type(model), method, None) is not getattr(Model, method, None)
