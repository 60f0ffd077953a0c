"""Fetching particles by their number in the whole cloud, wherever they are."""

from __future__ import annotations

import bisect
import itertools
import weakref
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from smcframe.engine.partition import Share
from smcframe.kernels.lazy import resampling

if TYPE_CHECKING:
    from smcframe.engine.parallel import Messages


@attrs.define(eq=False)
class Route:
    """What crosses between workers. A particle crosses once, however many copies are wanted."""

    sends: dict[int, np.ndarray]
    """For each rank that wants some: the positions here of those particles."""
    arrivals: dict[int, tuple[Any, np.ndarray]]
    """For each rank that sends some: the places that they fill, and which of them fills each."""
    own: slice | np.ndarray
    """The places that are filled from this worker's particles. It and the arrivals' are slices, or else none is."""
    brought: tuple[list[weakref.ref[np.ndarray]], Messages] | None = None
    """Arrays whose particles crossed as the route was made, and what arrived of them, until that is asked for."""


@attrs.define(eq=False)
class Lineage:
    """For each place in a new array, the particle that fills it."""

    share: Share
    """How the particles that are fetched lie across the workers."""
    ancestors: np.ndarray
    """Numbers in the whole cloud, as contiguous int64."""
    route: Route | None = None
    fertile: int = 0
    """After a resampling: how many of this worker's particles have offspring."""

    @classmethod
    def of(cls, ancestors: np.ndarray, share: Share) -> Lineage:
        """Any numbers, in any order, as many as each worker wants. They must be in range."""
        ancestors = np.ascontiguousarray(ancestors, np.int64)
        return cls(share, ancestors, None if share.alone else _route(ancestors, share))

    def take(self, arrays: Mapping[Any, np.ndarray]) -> dict[Any, np.ndarray]:
        """Each array's particles, in their new places."""
        taken = {name: np.empty((*a.shape[:-1], len(self.ancestors)), a.dtype) for name, a in arrays.items()}
        route = self.route
        if route is None and len(self.ancestors) == self.share.size:
            self.share.sweep(self._gather, arrays, taken)
        elif route is None:
            self._gather(arrays, taken, 0, len(self.ancestors))
        elif isinstance(route.own, slice):
            self._gather(arrays, taken, route.own.start, route.own.stop)
        else:
            for name, array in arrays.items():
                taken[name][..., route.own] = array[..., self.ancestors[route.own] - self.share.start]
        for places, arrived in self.arrivals(arrays):
            for name, array in arrived.items():
                taken[name][..., places] = array
        return taken

    def arrivals(self, arrays: Mapping[Any, np.ndarray]) -> list[tuple[Any, dict[Any, np.ndarray]]]:
        """The particles that come from other workers, with the places that they fill. Every worker must ask."""
        if (route := self.route) is None:
            return []
        # Every worker runs the same code, so either all of them ask for the very arrays that were brought, or none.
        if route.brought and [id(each()) for each in route.brought[0]] == list(map(id, arrays.values())):
            parcels, route.brought = route.brought[1], None
        else:
            outgoing = {rank: [a.take(picks, -1) for a in arrays.values()] for rank, picks in route.sends.items()}
            parcels = self.share.communicator.exchange(outgoing, route.arrivals)
        found = []
        for rank, parcel in parcels.items():
            places, picks = route.arrivals[rank]
            found.append((places, {name: a.take(picks, -1) for name, a in zip(arrays, parcel, strict=True)}))
        return found

    def _gather(self, arrays: Mapping[Any, np.ndarray], taken: dict, low: int, high: int) -> None:
        if low < high:
            for name, array in arrays.items():
                rows = array.reshape(-1, array.shape[-1])
                out = taken[name].reshape(-1, len(self.ancestors))
                resampling.gather(rows, self.ancestors, self.share.start, out, low, high)


def _route(ancestors: np.ndarray, share: Share) -> Route:
    """Asks each owner for its particles."""
    groups: dict[int, Any]
    if len(ancestors) and np.all(ancestors[:-1] <= ancestors[1:]):
        first, last = (bisect.bisect_right(share.edges, end) for end in ancestors[[0, -1]].tolist())
        cuts = itertools.pairwise(np.searchsorted(ancestors, share.edges[first - 1 : last + 1]).tolist())
        groups = {rank: slice(*cut) for rank, cut in enumerate(cuts, first - 1) if cut[0] < cut[1]}
        own = groups.pop(share.communicator.rank, slice(0, 0))
    else:
        owners = np.searchsorted(share.edges, ancestors, "right") - 1
        groups = {rank: np.flatnonzero(owners == rank) for rank in np.flatnonzero(np.bincount(owners)).tolist()}
        own = groups.pop(share.communicator.rank, np.empty(0, np.int64))
    requests, arrivals = {}, {}
    for rank, places in groups.items():
        wanted, picks = np.unique(ancestors[places], return_inverse=True)
        requests[rank], arrivals[rank] = [wanted], (places, picks)
    asked = share.communicator.exchange(requests)
    return Route({rank: wanted - share.start for rank, (wanted,) in asked.items()}, arrivals, own)
