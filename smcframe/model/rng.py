"""Randomness by address: a draw depends on where it is used, never on what was drawn before."""

from __future__ import annotations

import functools
import hashlib
import json
import numbers
import secrets
from collections.abc import Callable, Collection, Iterable
from typing import Any

import attrs
import numpy as np

from smcframe.distributions.noise import Noise
from smcframe.errors import OptionError

Stream = tuple[int | str, ...]
Purpose = tuple[Stream, str]
"""What noise is for, such as `transition`, after the branch of a stream that it is drawn on."""


def checked_seed(seed: object) -> int:
    """`seed` as an integer, or a fresh one for `None`."""
    if seed is None:
        return secrets.randbits(53)  # survives a round trip through JSON in any language
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise OptionError(f"The seed is {seed!r}: give a whole number, 0 or more, or None for a fresh one.")
    return int(seed)


def hashed_keys(seed: int, stream: Stream, purposes: Iterable[Purpose]) -> list[int]:
    """Each purpose's key: a hash of `[seed, stream, purpose]` as JSON, whose pieces are remembered for speed."""
    found, path = [], [_as_json(each) for each in stream]
    for branch, purpose in purposes:
        address = f"[{seed}, [{', '.join([*path, *map(_as_json, branch)] if branch else path)}], {_as_json(purpose)}]"
        found.append(int.from_bytes(hashlib.blake2b(address.encode(), digest_size=8).digest(), "little") >> 1)
    return found


@functools.lru_cache(maxsize=4096, typed=True)
def _as_json(part: int | str) -> str:
    return json.dumps(part, default=int)


def generator(key: int, t: int, start: int) -> np.random.Generator:
    """A NumPy generator for the batch that begins at particle `start`."""
    return np.random.Generator(np.random.Philox(key=key, counter=np.array([0, 0, start, t], np.uint64)))


@attrs.frozen
class Randomness:
    """A seed and a stream. The stream is a path, such as `("chain", 2, "iteration", 40)`."""

    seed: int
    stream: Stream = ()
    _keys: dict[Purpose, int] = attrs.field(factory=dict, init=False, eq=False, repr=False)

    def child(self, *path: int | str) -> Randomness:
        """An independent stream."""
        return Randomness(self.seed, (*self.stream, *path))

    def key(self, purpose: str) -> int:
        """The generator's key for one purpose, below 2**63."""
        return self._keys.get(((), purpose)) or self.keys([((), purpose)])[0]

    def keys(self, purposes: Collection[Purpose]) -> list[int]:
        """The same for several purposes, each perhaps on a branch of the stream."""
        if new := [each for each in purposes if each not in self._keys]:
            self._keys.update(zip(new, hashed_keys(self.seed, self.stream, new), strict=True))
        return [self._keys[each] for each in purposes]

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
    _source: Callable[[Any, str], Any] | None = None

    @property
    def numbers(self) -> np.ndarray:
        """Each particle's number in the whole cloud."""
        return np.arange(self.start, self.start + self.size)

    def noise(self, purpose: str, t: int) -> Noise:
        """These particles' noise for one purpose at one step."""
        noise = self._plain_noise(purpose, t)
        return noise if self._source is None else self._source(noise, purpose)

    def child(self, *path: int | str) -> Batch:
        """The same particles, with independent randomness."""
        return attrs.evolve(self, randomness=self.randomness.child(*path))

    def with_noise(self, source: Callable[[Any, str], Any]) -> Batch:
        """The same particles, with `source(noise, purpose)` in place of each `Noise` that they would draw from."""
        return attrs.evolve(self, source=source)

    def _plain_noise(self, purpose: str, t: int) -> Noise:
        return Noise(self.randomness.key(purpose), t, self.start, self.size)
