"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007)."""

from __future__ import annotations

import itertools
import math

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.by_rows import Chunks, Transpose, over_chunks
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context, derived_field, holding
from smcframe.engine.parallel import Communicator
from smcframe.errors import OptionError, TooLargeError, warn
from smcframe.methods.ensemble_kalman import EnsembleKalman, Finish, Transform, deviations_of
from smcframe.methods.innovations import Columns, Innovations, innovations, kernels
from smcframe.methods.localisation import Geography
from smcframe.support.memory import available_memory
from smcframe.support.validation import is_number

_MOST_MEMBERS_BY_SERIES = 200
_NUMBERS_AT_ONCE = 2**21


def _radius(given: float | str | None) -> float:
    if given is None or (isinstance(given, str) and given == "inf"):
        return math.inf
    if not (is_number(given) and float(given) > 0):
        raise OptionError(f"radius is {given!r}: give a positive distance, or infinity for no taper.")
    return float(given)


def gaspari_cohn(z: np.ndarray) -> np.ndarray:
    """The taper of Gaspari and Cohn (1999), at distances in units of its half-width. It is 1 at 0, and 0 from 2 on."""
    inner = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    outer = np.maximum(2 - z, 0) ** 4 * (z * (z + 2) - 0.5) / (12 * np.maximum(z, 1))
    return np.where(z <= 1, inner, outer)


@attrs.frozen(eq=False)
class _Neighbours:
    """For each of some points, the observed columns within reach, from `starts[point]` on, and their tapers."""

    starts: np.ndarray
    columns: np.ndarray
    tapers: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, geography: Geography, radius: float, workers: Communicator) -> _Neighbours:
        counts = np.zeros(len(points) + 1, np.int64)

        def search(part: slice) -> list[tuple[np.ndarray, np.ndarray]]:
            found, room = [], None
            for own, others, distances in geography.near(points[part], geography.observed, 2 * radius):
                tapers = gaspari_cohn(distances / radius) if radius < math.inf else np.ones(len(own))
                kept = tapers > 0
                np.add.at(counts, part.start + own[kept] + 1, 1)
                found.append((others[kept], tapers[kept]))
                expected = 32 * sum(len(each) for each, _ in found) * len(points) / (own[-1] + 1) if len(own) else 0
                if expected > 2**28 and expected > (room := room or available_memory()):
                    raise TooLargeError(
                        f"radius={radius:g} gives each site more observations than memory holds: lower it."
                    )
            return found

        runs = over_chunks(search, len(points), 1 + len(points) // workers.threads, workers)
        columns, tapers = zip((np.empty(0, np.int64), np.empty(0)), *itertools.chain(*runs), strict=True)
        return cls(np.cumsum(counts), np.concatenate(columns), np.concatenate(tapers))

    def earlier(self, first: int) -> _Neighbours:
        """If the points are the observed columns from `first` on: only the neighbours that come before each."""
        counts = np.diff(self.starts)
        kept = np.flatnonzero(self.columns < np.repeat(first + np.arange(len(counts)), counts))
        return _Neighbours(np.searchsorted(kept, self.starts), self.columns[kept], self.tapers[kept])

    def analysed(self, rows: np.ndarray, firsts: np.ndarray, points: slice, scaled: np.ndarray) -> np.ndarray:
        """The rows from each of `firsts` on, after an ETKF analysis with the observations near each point."""
        rows, starts = np.ascontiguousarray(rows), self.starts[points.start : points.stop + 1]
        new, undone = np.empty(rows.shape), np.ones(len(starts) - 1, bool)
        if rows.shape[1] <= _MOST_MEMBERS_BY_SERIES:
            undone = kernels.analyse(rows, firsts, scaled, starts, self.columns, self.tapers, *kernels.series(), new)
        if undone.any():
            sizes = np.column_stack([np.diff(firsts), np.diff(starts)])
            for count, near in np.unique(sizes[undone], axis=0).tolist():
                alike = np.flatnonzero(undone & (sizes == (count, near)).all(axis=1))
                for some in np.array_split(
                    alike, min(len(alike), 1 + len(alike) * near * rows.shape[1] // _NUMBERS_AT_ONCE)
                ):
                    own, pairs = firsts[some, None] + np.arange(count), starts[some, None] + np.arange(near)
                    new[own] = _by_decomposition(rows[own], scaled[self.columns[pairs]], self.tapers[pairs])
        return new


def _by_decomposition(rows: np.ndarray, scaled: np.ndarray, tapers: np.ndarray) -> np.ndarray:
    """The ETKF for a stack of sites. It serves many members, and observations too precise for the kernel's series."""
    members = rows.shape[-1]
    tapered = scaled * np.sqrt(tapers)[..., None]
    left, singular, right = np.linalg.svd(tapered[..., :members], full_matrices=False)
    singular = singular[..., None]
    shifts = singular / (1 + singular**2) * (left.swapaxes(1, 2) @ tapered[..., members : members + 1])
    return rows + deviations_of(rows) @ right.swapaxes(1, 2) @ (shifts + (1 / np.sqrt(1 + singular**2) - 1) * right)


@attrs.frozen(eq=False)
class _Region:
    """One worker's sites, with their rows of the state and the observations near them."""

    sites: Chunks
    transpose: Transpose
    firsts: np.ndarray
    """Where each site's rows begin, among the worker's own."""
    shared: np.ndarray
    """The rows that belong to all the sites."""
    columns: Columns
    near_sites: _Neighbours
    before_columns: _Neighbours
    """For each of its own observed columns, the near ones that come before it."""

    @classmethod
    def of(cls, geography: Geography, radius: float, context: Context) -> _Region:
        share, observed, site_of_row = context.share, geography.observed, geography.site_of_row
        sites, columns = Chunks(len(geography.sites), share.communicator), Chunks(len(observed), share.communicator)
        own, answered = geography.sites[sites.own], observed[columns.own]
        near = _Neighbours.of(own, geography, radius, share.communicator)
        if np.array_equal(answered, own):
            before = near.earlier(columns.own.start)
        else:
            before = _Neighbours.of(answered, geography, radius, share.communicator).earlier(columns.own.start)
        needed = np.zeros(len(observed), bool)
        needed[columns.own] = needed[near.columns] = needed[before.columns] = True
        places = np.concatenate([[0], np.cumsum(needed)])
        if not needed.all():
            near, before = (attrs.evolve(each, columns=places[each.columns]) for each in (near, before))
        rows = np.flatnonzero((site_of_row >= sites.own.start) & (site_of_row < sites.own.stop))
        rows = rows[np.argsort(site_of_row[rows], kind="stable")]
        return cls(
            sites,
            Transpose.of_rows(rows, share),
            np.searchsorted(site_of_row[rows], np.arange(sites.own.start, sites.own.stop + 1)),
            np.flatnonzero(site_of_row < 0),
            Columns(columns, Transpose.of_rows(np.flatnonzero(needed), share), int(places[columns.own.start])),
            near,
            before,
        )


@attrs.frozen(kw_only=True)
class LETKF(EnsembleKalman):
    """An ETKF for each site, in which an observation counts for less the further away it is.

    Each observation's precision is multiplied by the Gaspari-Cohn taper of its distance, which is zero from twice
    `radius` on. A component that belongs to all the sites takes the mean of their analyses (Aksoy, Zhang and
    Nielsen-Gammon, 2006). The likelihood is the product of each column's density given the near columns before it, by
    the same local analysis. With no taper, all of this is the ETKF.
    """

    radius: float = attrs.field(converter=_radius)
    _region: _Region = derived_field()
    approximation = "it takes the members' predictions to be normal, and those far apart to be independent"

    def prepare(self, context: Context) -> EnsembleKalman:
        prepared = super().prepare(context)
        region = _Region.of(Geography.of(context.dynamics, "letkf"), self.radius, context)
        workers = context.share.communicator
        if not workers.sum(len(region.near_sites.columns)) and workers.rank == 0:
            warn(f"No observation lies within twice radius={self.radius:g} of any site, so the data have no effect.")
        return holding(prepared, _region=region)

    def _transform(self, x: Arrays, moment: Moment, context: Context) -> tuple[Transform, Innovations, float]:
        region, share = self._region, context.share
        seen = innovations(x, moment, region.columns, context, local=True)

        def transform(table: np.ndarray, finish: Finish) -> np.ndarray:
            own, steps = region.transpose.to_rows(table), table.shape[1]
            new = region.transpose.room_for(own)

            def analyse(sites: slice) -> None:
                firsts = region.firsts[sites.start : sites.stop + 1]
                part = slice(firsts[0], firsts[-1])
                rows = own[part].reshape(-1, share.total)
                rows = region.near_sites.analysed(rows, (firsts - firsts[0]) * steps, sites, seen.scaled)
                new[part] = finish(rows).reshape(new[part].shape)

            region.sites.each(analyse)
            analysed = region.transpose.to_particles(new, len(table))
            if len(region.shared):
                rows = share.whole(table[region.shared]).reshape(-1, share.total)
                analysed[region.shared] = share.own(finish(self._averaged(rows, seen))).reshape(-1, steps, share.size)
            return analysed

        return transform, seen, self._log_likelihood(seen, share.total)

    def _averaged(self, rows: np.ndarray, seen: Innovations) -> np.ndarray:
        """The mean, over all the sites, of the analysis of these rows."""
        region = self._region

        def changes(sites: slice) -> np.ndarray:
            count = sites.stop - sites.start
            new = region.near_sites.analysed(
                np.tile(rows, (count, 1)), len(rows) * np.arange(count + 1), sites, seen.scaled
            )
            return np.sum(new.reshape(count, *rows.shape) - rows, axis=0)

        return rows + np.sum(region.sites.gathered(changes), axis=0) / region.sites.count

    def _log_likelihood(self, seen: Innovations, members: int) -> float:
        def terms(part: slice) -> tuple[float, float]:
            own = seen.scaled[seen.columns.placed(part)]
            new = self._region.before_columns.analysed(own[:, :members], np.arange(len(own) + 1), part, seen.scaled)
            means = new.mean(axis=1)
            variances = 1 + np.square(new - means[:, None]).sum(axis=1)
            return np.log(variances).sum(), (members - 1) * np.sum((own[:, members] - means) ** 2 / variances)

        return seen.log_likelihood(*np.sum(seen.columns.chunks.gathered(terms), axis=0).tolist())
