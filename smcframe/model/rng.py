"""Randomness by address: a draw depends on where it is used, never on what was drawn before."""

from __future__ import annotations

import hashlib
import json
import numbers
import secrets

import attrs
import numpy as np

from smcframe.distributions.noise import Noise
from smcframe.errors import OptionError


def checked_seed(seed: object) -> int:
    """`seed` as an integer, or a fresh one for `None`."""
    if seed is None:
        return secrets.randbits(53)  # survives a round trip through JSON in any language
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise OptionError(f"The seed is {seed!r}: give a whole number, 0 or more, or None for a fresh one.")
    return int(seed)


def generator(key: int, t: int, start: int) -> np.random.Generator:
    """A NumPy generator for the batch that begins at particle `start`."""
    return np.random.Generator(np.random.Philox(key=key, counter=np.array([0, 0, start, t], np.uint64)))


@attrs.frozen
class Randomness:
    """A seed and a stream. The stream is a path, such as `("chain", 2, "iteration", 40)`."""

    seed: int
    stream: tuple[int | str, ...] = ()
    _keys: dict[str, int] = attrs.field(factory=dict, init=False, eq=False, repr=False)

    def child(self, *path: int | str) -> Randomness:
        """An independent stream."""
        return Randomness(self.seed, (*self.stream, *path))

    def key(self, purpose: str) -> int:
        """The generator's key for one purpose, below 2**63."""
        if purpose not in self._keys:
            address = json.dumps([self.seed, self.stream, purpose], default=int).encode()
            digest = hashlib.blake2b(address, digest_size=8).digest()
            self._keys[purpose] = int.from_bytes(digest, "little") >> 1
        return self._keys[purpose]

    def noise(self, purpose: str, t: int, start: int, size: int) -> Noise:
        """The noise of `size` particles, from number `start` on."""
        return Noise(self.key(purpose), t, start, size)

    def generator(self, purpose: str, t: int, start: int = 0) -> np.random.Generator:
        """A NumPy generator. It is the same on every worker that asks with the same address."""
        return generator(self.key(purpose), t, start)


@attrs.define
class Batch:
    """`size` consecutive particles, from number `start` of the whole cloud, and their randomness."""

    randomness: Randomness
    start: int
    size: int

    def noise(self, purpose: str, t: int) -> Noise:
        """These particles' noise for one purpose at one step."""
        return Noise(self.randomness.key(purpose), t, self.start, self.size)

    def child(self, *path: int | str) -> Batch:
        """The same particles, with independent randomness."""
        return Batch(self.randomness.child(*path), self.start, self.size)
