"""The weighted cloud at one step, as users see it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import attrs
import numpy as np

from smcframe.engine.cloud import Gaussian, Sample
from smcframe.errors import UnknownNameError, suggest
from smcframe.model.signature import visible
from smcframe.support.validation import among


@attrs.frozen(eq=False, repr=False)
class Particles(Mapping[str, np.ndarray]):
    """A mapping from the names of components and derived values to arrays, particle axis last."""

    t: int
    arrays: Mapping[str, np.ndarray]
    """With any hidden arrays, whose names begin with `~`."""
    unnormalised: np.ndarray
    """The log-weights as the filter held them."""
    gaussian: Gaussian | None = None
    """Under Rao-Blackwell: which arrays are means, and each particle's covariance of them."""

    @classmethod
    def of(cls, t: int, sample: Sample) -> Particles:
        """Gathers a sample from all the workers."""
        whole = sample.weights.share.whole
        gaussian = sample.gaussian
        return cls(
            t,
            {name: read_only(whole(array)) for name, array in sample.values.items()},
            read_only(whole(sample.weights.log)),
            Gaussian(gaussian.names, read_only(whole(gaussian.covariance))) if gaussian else None,
        )

    @classmethod
    def part(cls, t: int, sample: Sample) -> Particles:
        """This worker's part of a sample."""
        return cls(t, dict(sample.values), sample.weights.log, sample.gaussian)

    @classmethod
    def joined(cls, parts: list[Particles]) -> Particles:
        """The whole cloud, from every worker's part."""

        def whole(arrays: list[np.ndarray]) -> np.ndarray:
            return read_only(arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1))

        gaussians = [part.gaussian for part in parts if part.gaussian]
        return cls(
            parts[0].t,
            {name: whole([part.arrays[name] for part in parts]) for name in parts[0].arrays},
            whole([part.unnormalised for part in parts]),
            Gaussian(gaussians[0].names, whole([g.covariance for g in gaussians])) if gaussians else None,
        )

    @property
    def size(self) -> int:
        return len(self.unnormalised)

    @property
    def log_weights(self) -> np.ndarray:
        """The logs of `weights`."""
        shifted = self.unnormalised - self.unnormalised.max()
        return shifted - np.log(np.exp(shifted).sum())

    @property
    def weights(self) -> np.ndarray:
        """The normalised weights, which sum to 1."""
        return np.exp(self.log_weights)

    def __getitem__(self, name: str) -> np.ndarray:
        if not among(name, self.arrays):
            raise UnknownNameError(f"The particles have no component {name!r}. {suggest(name, self)}")
        return self.arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(visible(self.arrays))

    def __len__(self) -> int:
        return len(visible(self.arrays))

    def __repr__(self) -> str:
        return f"Particles(t={self.t}, size={self.size}, names={list(self)})"


def read_only(array: np.ndarray) -> np.ndarray:
    """A view through which a running filter's array cannot be changed."""
    view = array.view()
    view.flags.writeable = False
    return view
