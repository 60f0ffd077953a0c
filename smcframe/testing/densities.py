"""Holds a density to its sampler, or to a total of 1, knowing nothing of its family or support."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator

import attrs
import numpy as np
from scipy import stats

from smcframe.distributions import Distribution
from smcframe.testing.outcomes import ConformanceError, NotApplicable, limit, mean_and_error, require, worst_count

Curve = Callable[[np.ndarray], np.ndarray]
"""The log density at each of some numbers."""
OUT_OF_RANGE = (ValueError, ArithmeticError, LookupError)
"""What `math`, or a table, raises outside the support."""
_CELLS = 32
_NODES = np.array([-1 + 1e-9, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1 - 1e-9])
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 90
"""Lobatto's rule, whose end nodes see a sliver of density beside a gap. They stop short of an atom or a pole."""


@attrs.frozen
class Density:
    """A distribution that is the same for every particle, and the rows of its values."""

    distribution: Distribution
    rows: tuple[int, ...]

    def terms(self, values: np.ndarray) -> np.ndarray:
        """`log_prob` of many values. An observation gets one at a time, so its code may well use `math` or `if`."""
        with contextlib.suppress(Exception):
            terms = np.asarray(self.distribution.log_prob(values), np.float64)
            if terms.shape[-1] == values.shape[-1] and np.allclose(
                terms[..., -1], self._one(values.T[-1]), equal_nan=True
            ):
                return terms
        return np.stack(np.broadcast_arrays(*map(self._one, values.T)), axis=-1)

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.atleast_2d(self.terms(values)).sum(axis=0)

    def curves(self, point: np.ndarray) -> list[Curve] | None:
        """Each row's own log density, or None if the rows are joint. `point` is any value, as a column."""

        def curve(row: int) -> Curve:
            return lambda x: self.terms(np.where(np.arange(len(point))[:, None] == row, x, point))[row]

        if self.rows in ((), (1,)):
            return [lambda x: self.total(x.reshape(*self.rows, -1))]
        return list(map(curve, range(self.rows[0]))) if self.terms(point).ndim > 1 else None

    def _one(self, value: np.ndarray) -> np.ndarray:
        try:
            terms = np.asarray(self.distribution.log_prob(value[:, None] if self.rows else float(value)), np.float64)
        except OUT_OF_RANGE:
            return np.array(-np.inf)
        return terms[..., 0] if terms.ndim else terms


def require_agreement(density: Density, pilot: np.ndarray, draws: np.ndarray, rng: np.random.Generator) -> None:
    """The pilot's draws choose some events. The share of the others in each must be the density's integral there."""
    terms = density.total(pilot)
    if not np.all(terms > -np.inf):
        place = int(np.argmin(terms > -np.inf))
        raise ConformanceError(f"It draws {pilot[..., place]}, whose log density is {terms[place]}.")
    pilot, draws = np.atleast_2d(pilot), np.atleast_2d(draws)
    curves = density.curves(pilot[:, :1])
    if curves is None:
        if _whole(pilot):
            _check_points(density.total, pilot, draws)
        else:
            _check_regions(density, pilot, draws, rng)
        return
    for curve, few, many in zip(curves, pilot, draws, strict=True):
        if _whole(few):
            _check_points(lambda x, curve=curve: curve(x[0]), few[None], many[None])  # type: ignore[misc]
        else:
            _check_intervals(curve, few, many)
    _require_independent(pilot)


def _whole(values: np.ndarray) -> bool:
    return bool(np.all(values % 1 == 0))


def _require_shares(
    names: list[str], counts: np.ndarray, total: int, chances: np.ndarray, slack: np.ndarray | float
) -> None:
    if (worst := worst_count(counts, total, chances, slack)) is not None:
        raise ConformanceError(
            f"{counts[worst] / total:.2%} of its draws are {names[worst]}, and its density says {chances[worst]:.2%}."
        )


def _check_spans(labels: list[str], counts: np.ndarray, total: int, chances: np.ndarray, slack: np.ndarray) -> None:
    """Every run of neighbouring cells, since a slight error shows only when many are pooled."""
    first, last = np.triu_indices(len(counts))
    sums = [np.cumsum([0, *each]) for each in (counts, chances, slack)]
    counts, chances, slack = (each[last + 1] - each[first] for each in sums)
    names = [f"from {labels[2 * a]} to {labels[2 * b + 1]}" for a, b in zip(first, last, strict=True)]
    _require_shares(names, counts, total, chances, slack + 1e-9)


def _check_points(log_prob: Curve, pilot: np.ndarray, draws: np.ndarray) -> None:
    """Whole numbers, or vectors of them: groups of the values that the pilot met."""
    values = np.unique(pilot, axis=1)
    mixer = np.random.default_rng(0).integers(1, 2**63, (len(values), 1), np.uint64) | np.uint64(1)
    keys, drawn = ((each.astype(np.int64).view(np.uint64) * mixer).sum(axis=0) for each in (values, draws))
    drawn.sort()
    counts = np.searchsorted(drawn, keys, "right") - np.searchsorted(drawn, keys)
    chances = np.exp(log_prob(values))
    groups = np.array_split(np.arange(len(keys)), min(_CELLS, len(keys)))
    labels = [str(values[:, group[end]].squeeze()) for group in groups for end in (0, -1)]
    counts, chances = (np.array([each[group].sum() for group in groups]) for each in (counts, chances))
    _check_spans(labels, counts, draws.shape[1], chances, 1e-6 * chances)


def _check_intervals(curve: Curve, pilot: np.ndarray, draws: np.ndarray) -> None:
    """Open intervals between the pilot's quantiles. A value that recurs is an atom, as at a censoring limit."""
    values, repeats = np.unique(pilot, return_counts=True)
    atoms = values[repeats > 2]
    knots = np.unique([*values[:: max(len(values) // (8 * _CELLS), 1)], values[-1], *atoms])
    ordered = np.sort(draws)
    below, through = np.searchsorted(ordered, knots), np.searchsorted(ordered, knots, "right")
    heights = curve(knots)
    # A pile where the density is above 1 is no atom: draws were rounded there, at a pole.
    true = np.isin(knots, atoms) & (heights <= 0)
    if true.any():
        names = [f"at {each:.6g}" for each in knots[true]]
        _require_shares(names, (through - below)[true], len(draws), np.exp(heights[true]), 1e-9)
    if len(knots) < 2:
        return
    chances, slack = _integrals(curve, knots)
    blurred = (np.isin(knots, atoms) & ~true) | (heights + np.log(np.spacing(np.abs(knots))) > -16)
    slack += blurred[:-1] | blurred[1:]
    starts = np.unique(np.linspace(0, len(chances), _CELLS, endpoint=False).astype(int))
    labels = [f"{knots[end]:.6g}" for pair in itertools.pairwise([*starts, -1]) for end in pair]
    counts, chances, slack = (np.add.reduceat(each, starts) for each in (below[1:] - through[:-1], chances, slack))
    _check_spans(labels, counts, len(draws), chances, slack)


def _integrals(curve: Curve, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The density's integral between each two knots, and its error. Pieces are halved until they agree."""

    def quadrature(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        half = (high - low) / 2
        heights = np.exp(curve(((low + half)[:, None] + half[:, None] * _NODES).ravel()))
        return np.nan_to_num(heights, nan=0.0, posinf=0.0).reshape(-1, len(_NODES)) @ _WEIGHTS * half

    low, high = knots[:-1], knots[1:]
    owners = np.arange(len(low))
    totals, errors = np.zeros((2, len(low)))
    coarse = quadrature(low, high)
    for depth in range(40):
        middle = low + (high - low) / 2
        left, right = quadrature(low, middle), quadrature(middle, high)
        doubt = np.abs(left + right - coarse)
        done = (doubt < 1e-8) | (depth == 39 or len(low) > 20_000)
        np.add.at(totals, owners[done], (left + right)[done])
        np.add.at(errors, owners[done], doubt[done])
        if done.all():
            break
        pairs = ((low, middle), (middle, high), (owners, owners), (left, right))
        low, high, owners, coarse = (np.concatenate([a[~done], b[~done]]) for a, b in pairs)
    return totals, 10 * errors + 1e-3 * totals + 1e-5


def _check_regions(density: Density, pilot: np.ndarray, draws: np.ndarray, rng: np.random.Generator) -> None:
    """A joint density: parts of an ellipsoid about the pilot's bulk, integrated by importance sampling."""
    centre = np.median(pilot, axis=1, keepdims=True)
    reach = np.abs(pilot - centre)
    bulk = pilot[:, np.all(reach <= np.quantile(reach, 0.98, axis=1, keepdims=True), axis=0)]
    if not np.all(bulk.std(axis=1)) or np.linalg.eigvalsh(np.corrcoef(bulk))[0] < 1e-9 or any(map(_whole, pilot)):
        raise NotApplicable("its values do not fill their space, so the kit cannot integrate its density")
    root = np.linalg.cholesky(np.cov(bulk))
    helper = stats.multivariate_t(np.zeros(len(pilot)), df=5)
    trials = helper.rvs(draws.shape[1] // 3, rng).T
    logs = density.total(centre + root @ trials) - helper.logpdf(trials.T) + np.log(np.diag(root)).sum()
    weights = np.nan_to_num(np.exp(logs), nan=0.0)
    radii = np.quantile((np.linalg.solve(root, pilot - centre) ** 2).sum(axis=0), [0.2, 0.5, 0.9])
    counts = {name: np.count_nonzero(drawn) for name, drawn in _parts(np.linalg.solve(root, draws - centre), radii)}
    chances, errors = np.transpose([mean_and_error(weights * tried) for _, tried in _parts(trials, radii)])
    _require_shares([*counts], np.array([*counts.values()]), draws.shape[1], chances, limit(len(counts)) * errors)


def _parts(z: np.ndarray, radii: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    squares = (z**2).sum(axis=0)
    yield from ((f"within {np.sqrt(each):.3g} deviations of the centre", squares < each) for each in radii)
    near = squares < radii[-1]
    for a, b in itertools.combinations_with_replacement(range(min(len(z), 6)), 2):
        for side in (1, -1):
            yield f"in the {side:+d} sector of rows {a} and {b}", near & (z[a] > 0) & (side * z[b] > 0)


def _require_independent(pilot: np.ndarray) -> None:
    ranks = stats.rankdata(pilot[np.ptp(pilot, axis=1) > 0], axis=1)
    # Rows that are nearly always the same would make a correlation too skewed to judge.
    ranks = ranks[ranks.std(axis=1) > 0.1 * pilot.shape[1]]
    if len(ranks) > 1:
        largest = np.abs(np.corrcoef(ranks) - np.eye(len(ranks))).max()
        require(
            largest * np.sqrt(pilot.shape[1]) < limit(len(ranks) ** 2) + 1,
            f"log_prob scores its rows as independent, but their draws have a correlation of {largest:.2g}: draw "
            "noise for each row, as in noise.normal(self.value_shape[:-1]).",
        )


def require_normalised(density: Density, support: tuple[float, float] | None) -> None:
    """With no draws to show the support, any of the usual ones will do: data never fall outside it."""
    curves = density.curves(np.ones((*density.rows, 1)))
    if curves is None:
        raise NotApplicable("a joint density can be checked only against a sampler")
    for curve in curves:
        totals = []
        for total in _totals(curve, [support] if support else _USUAL, density.distribution.discrete):
            if abs(total - 1) < 2e-3:
                break
            totals.append(total)
        else:
            if not any(totals):
                raise NotApplicable("no value was found where its density is positive: pass support=")
            raise ConformanceError(
                f"Its density adds up to {min(totals, key=lambda total: abs(np.log(total))):.4g} at best, so "
                "likelihoods would be off. Look for a missing constant, or pass support=(low, high)."
            )


_USUAL = [(-np.inf, np.inf), (0.0, np.inf), (1.0, np.inf), (0.0, 1.0), (-1.0, 1.0), (-np.pi, np.pi)]


def _totals(curve: Curve, supports: list[tuple[float, float]], discrete: bool) -> Iterator[float]:
    """Over each support: as a density, with atoms at its ends, and on the whole numbers."""
    reach = np.geomspace(1e-12, 1e12, 300)
    for low, high in supports:
        ends = [each for each in (low, high) if np.isfinite(each)]
        knots = np.concatenate([each + side * reach for each in (0.0, *ends) for side in (-1, 1)] + [ends])
        knots = np.unique(knots.clip(low, high))
        peak = _peak(curve, knots)
        if not discrete:
            knots = np.unique(np.concatenate([knots, peak - reach, peak + reach]).clip(low, high))
            yield (total := _integrals(curve, knots)[0].sum())
            for atoms in [*([end] for end in ends), ends][: 2 * len(ends) - 1] if ends else ():
                yield total + np.nansum(np.exp(curve(np.array(atoms))))
        yield _sum(curve, np.ceil(low), np.floor(high), np.rint(peak))


def _sum(curve: Curve, low: float, high: float, peak: float) -> float:
    """Term by term near zero and near the peak, and in ever longer strides beyond."""
    steps = np.concatenate([np.arange(2000), np.rint(np.geomspace(2000, 1e9, 3000))])
    points = np.unique(np.concatenate([-steps, steps, peak - steps, peak + steps]).clip(low, high))
    chances = np.nan_to_num(np.exp(curve(points)), nan=0.0, posinf=0.0)
    return float(np.trapezoid(chances, points) + (chances[0] + chances[-1]) / 2)


def _peak(curve: Curve, knots: np.ndarray) -> float:
    """A narrow density far from zero lies between any fixed knots, but its log still slopes toward it."""
    for _ in range(8):
        best = int(np.argmax(np.nan_to_num(curve(knots), nan=-np.inf, neginf=-np.inf)))
        peak = knots[best]
        knots = np.linspace(knots[max(best - 1, 0)], knots[min(best + 1, len(knots) - 1)], 41)
    return float(peak)
