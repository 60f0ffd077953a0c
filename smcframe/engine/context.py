"""What the parts are told about the run that they serve."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.engine.cloud import Arrays, Cloud, Parents, Sample
from smcframe.engine.history import History
from smcframe.engine.partition import Share
from smcframe.engine.weights import Weights, equal_weights
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.model.signature import visible

if TYPE_CHECKING:
    from smcframe.engine.proposal import Proposal
    from smcframe.engine.resampler import Resampler
    from smcframe.engine.summaries.options import Summaries
    from smcframe.engine.table import Key


@attrs.define(eq=False)
class Stride:
    """Several steps that were taken in one call: the cloud after the last, and the record of each."""

    cloud: Cloud
    columns: dict[Key, np.ndarray]


class Fused(Protocol):
    """A model's transition and observation as one kernel. `smcframe.backends.cpu` makes it."""

    @property
    def dynamics(self) -> Dynamics:
        """Takes the place of the plain NumPy one."""

    def mismatch(self, series: Series, last_row_only: bool) -> str | None:
        """Where the kernel differs from the Python model on rows that it was not compiled for, if it does."""

    def propagate(self, parents: Parents, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        """`Proposal.propagate` for the model's own transition."""

    def derived(self, arrays: Arrays, moment: Moment, context: Context) -> Arrays | None:
        """The derived values of all this worker's particles; or None to have them worked out block by block."""

    def stride(self, cloud: Cloud, stop: int, options: Summaries | None, context: Context) -> Stride | None:
        """Any number of steps up to `stop`, with the bits of single steps; or None to have one taken singly."""


@attrs.define(eq=False, slots=False)
class Context:
    """The model, the data, the randomness and this worker's share of the particles."""

    dynamics: Dynamics
    series: Series
    share: Share
    randomness: Randomness
    proposal: Proposal
    resampler: Resampler
    threshold: float
    """The filter resamples when the ESS falls below this share of the particles, and always if it is 1."""
    summarised: tuple[str, ...] = ()
    """The components and derived values that the user wants summarised."""
    fused: Fused | None = None
    history: History = attrs.Factory(History)
    """The clouds so far, if the smoother needs them."""
    _equal: Weights | None = attrs.field(default=None, init=False)
    _derived: dict[tuple[int, int], tuple[Arrays, Arrays]] | None = attrs.field(default=None, init=False)

    @property
    def equal(self) -> Weights:
        """Equal weights for the whole cloud."""
        # Under Python 3.11 a cached property has one lock for all threads, which must not be held while workers talk.
        if self._equal is None:
            self._equal = equal_weights(self.share)
        return self._equal

    def map(
        self, function: Callable[[Arrays, Moment, Batch], Mapping[Any, np.ndarray]], x: Arrays, moment: Moment,
        *stream: int | str,
    ) -> dict[Any, np.ndarray]:  # fmt: skip
        """Calls a function such as `dynamics.transition` on each block, perhaps with randomness of its own."""
        randomness = self.randomness.child(*stream) if stream else self.randomness
        return self.share.map(
            lambda part, batch: function({name: a[..., part] for name, a in x.items()}, moment, batch),
            randomness,
        )

    def sample(self, arrays: Arrays, weights: Weights, moment: Moment) -> Sample:
        """The components among `arrays`, with the model's derived values."""
        if not self.dynamics.signature.derived:
            return Sample(visible(arrays), weights)
        known = {} if self._derived is None else self._derived
        if (key := (id(arrays), moment.t)) not in known:
            derived = self.fused and self.fused.derived(arrays, moment, self)
            known[key] = arrays, derived or self.map(self.dynamics.derived, arrays, moment)
        return Sample(visible(arrays) | known[key][1], weights)

    @contextlib.contextmanager
    def deriving_once(self) -> Iterator[None]:
        """Within it, samples of the same arrays share their derived values."""
        self._derived = {}
        try:
            yield
        finally:
            self._derived = None
