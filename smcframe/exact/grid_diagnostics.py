"""Whether the bounds were wide enough, and the nodes close enough."""

from __future__ import annotations

import numpy as np

from smcframe.errors import warn
from smcframe.exact.lattice import Lattice, marginal
from smcframe.exact.problem import Problem, Records

_MATTERS = 0.01


class GridDiagnostics:
    """Records the mass that leaves the grid, and the mass of the fullest cell. Row t is step t, and row 0 is x0.

    Mass that leaves matters as far as the data would have favoured it. That is estimated by how they favour
    the last cell at that end: its smoothed mass, or failing that its filtered one, over its predicted one.
    """

    def __init__(self, problem: Problem, lattice: Lattice) -> None:
        self._problem = problem
        self._lattice = lattice
        shape = len(problem.series) + 1, len(lattice.axes)
        self.lost = np.zeros((*shape, 2))
        self._prior, self._posterior = np.zeros((*shape, 3)), np.zeros((*shape, 3))
        self._peaks = np.zeros(shape)
        self._smoothed = False

    def predicted(self, row: int, masses: np.ndarray, lost: np.ndarray) -> None:
        self.lost[row] = lost
        self._prior[row] = _landmarks(masses)

    def filtered(self, row: int, masses: np.ndarray) -> None:
        self._posterior[row] = _landmarks(masses)
        self._peaks[row] = self._posterior[row, :, 2]

    def smoothed(self, row: int, masses: np.ndarray) -> None:
        self._posterior[row] = _landmarks(masses)
        self._smoothed = True

    def records(self, steps: int) -> tuple[Records, Records]:
        """The diagnostics, as columns and extras."""
        lost = self.lost.sum(axis=(1, 2))
        extras = {"initial mass outside": lost[0], "bounds error": self._weights()[: steps + 1].sum()}
        columns: Records = {("diagnostics", "mass outside"): lost[1 : steps + 1]}
        return columns, {("diagnostics", name): np.array(each) for name, each in extras.items()}

    def warn_of_bounds(self) -> None:
        weights = self._weights()
        if weights.sum() > _MATTERS:
            at, end = np.unravel_index(np.argmax(weights.sum(axis=0)), weights.shape[1:])
            axis = self._lattice.axes[at]
            row = int(np.argmax(weights[:, at, end]))
            warn(
                f"The grid's bounds cut off mass that matters, most of all {('below', 'above')[end]} "
                f"{axis.label}={axis.cells.bounds[end]:g} at {self._step(row)}, where "
                f"{self.lost[row, at, end]:.2g} of it left. The log-likelihood may be {weights.sum():.2g} "
                "too low, and the summaries are off too: widen the bounds."
            )

    def warn_of_forecast(self) -> None:
        total = 1 - np.prod(1 - self.lost.sum(axis=(1, 2)))
        if total > _MATTERS:
            axis = self._lattice.axes[int(np.argmax(self.lost.sum(axis=(0, 2))))]
            warn(
                f"{total:.0%} of the forecast has left the grid, most by the bounds of {axis.label!r}, "
                "and the summaries are of the rest: run with wider bounds."
            )

    def warn_of_spacing(self) -> None:
        static = self._problem.structure.transition.static
        for at, axis in enumerate(self._lattice.axes):
            peaks = self._peaks[1:, at]
            crowded = peaks > 0.6
            known = axis.name in static and self._prior[0, at, 2] >= 0.5
            lasting = crowded[-1] if axis.name in static else np.mean(crowded) > 0.5
            if not (axis.cells.integer or known) and (lasting or np.any(crowded & (self._prior[1:, at, 2] < 0.3))):
                row = int(np.argmax(peaks))
                warn(
                    f"The grid is too coarse for {axis.label!r}: one cell, {axis.cells.width:.3g} wide, "
                    f"holds {peaks[row]:.0%} of the filtered mass at {self._step(row + 1)}. Give more "
                    "nodes=, or narrower bounds=."
                )

    def _step(self, row: int) -> str:
        return str(self._problem.series.moment(self._problem.series.offset + row)) if row else "x0"

    def _weights(self) -> np.ndarray:
        prior, posterior = self._prior[..., :2], self._posterior[..., :2]
        favour = np.divide(posterior, prior, out=np.ones_like(prior), where=prior > 0)
        if not self._smoothed:  # the first step speaks for x0, and the last for a static component
            favour[0] = favour[1]
            for at in self._lattice.of(self._problem.structure.transition.static):
                favour[0, at] = posterior[-1, at] / np.maximum(prior[0, at], 1e-300)
        return self.lost * favour


def _landmarks(masses: np.ndarray) -> list[tuple[float, float, float]]:
    """For each axis, the mass of its first cell, of its last, and of its fullest."""
    margins = (marginal(masses, [at]).ravel() for at in range(masses.ndim))
    return [(margin[0], margin[-1], margin.max()) for margin in margins]
