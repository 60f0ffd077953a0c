"""Summaries of a normal state and of the values derived from it."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Collection, Mapping

import attrs
import numpy as np
import scipy

from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Table
from smcframe.exact import marginals
from smcframe.exact.problem import RANDOMNESS, Problem, Records, batch_of
from smcframe.exact.system import Normals, every_moment
from smcframe.graph import autodiff
from smcframe.graph.gaussian import VectorForm
from smcframe.graph.linearize import Stage, Terms, vector_nodes

_POINTS = 4096
_WEIGHTS = np.full(_POINTS, 1 / _POINTS)
_derived_stages = weakref.WeakKeyDictionary[VectorForm, dict[tuple[str, ...], Stage | None]]()
Named = Mapping[str, tuple[Normals, tuple[int, ...]]]
"""Normal values by name, each with the shape of its rows."""


def summarise_states(stage: str, states: Normals, problem: Problem, form: VectorForm, options: Summaries) -> Records:
    """`states` has a row for each step, and may begin with one for x0."""
    names = problem.summarised(options)
    normal = {
        name: (Normals(states.means[:, rows], states.roots[:, rows]), problem.dynamics.signature.components[name].rows)
        for name, rows in form.rows.items()
        if name in names
    }
    normal |= _linear_derived([name for name in names if name not in normal], states, problem, form)
    records = summarise_normals(
        stage, normal, attrs.evolve(options, covariance=False), problem.dynamics.signature.angles
    )
    if len(normal) < len(names):
        records |= _by_points(stage, states, problem, form, normal, options)
    elif options.covariance and names:
        records[stage, "covariance"] = _covariance({name: normal[name] for name in names})
    order = {name: at for at, name in enumerate(names)}
    return dict(sorted(records.items(), key=lambda item: order.get(item[0][-1], 0)))


def summarise_normals(stage: str, normal: Named, options: Summaries, angles: Collection[str] = ()) -> Records:
    records: Records = {}
    for name, ((means, roots), rows) in normal.items():
        shape = (len(means), *rows)
        summarise = marginals.of_wrapped_normals if name in angles else marginals.of_normals
        found = summarise(means.reshape(shape), deviations(roots).reshape(shape), name, options)
        records |= marginals.as_records(stage, name, found)
    if options.covariance and normal:
        records[stage, "covariance"] = _covariance(normal)
    return records


def summarise_log_normals(stage: str, logs: Named, options: Summaries) -> Records:
    """Values whose logs are normal. Their densities and modes are by quadrature."""
    records = summarise_normals(stage, logs, attrs.evolve(options, density=False))
    for name in logs:
        centre, spread = records[stage, "mean", name], records[stage, "std", name]
        mean = np.exp(centre + spread**2 / 2)
        exact = {key: np.exp(values) for key, values in records.items() if key[1:] == ("quantile", name)}
        exact |= {(stage, "mean", name): mean, (stage, "std", name): mean * np.sqrt(np.expm1(spread**2))}
        if options.density:
            table = Table(len(mean))
            for row in range(len(mean)):
                points = np.exp(centre[row, ..., None] + spread[row, ..., None] * _standard_points(1)[0])
                found = marginals.of_points(points, _WEIGHTS, name, options)
                table.put(row, marginals.as_records(stage, name, found))
            records |= table.head(len(mean))
        records |= exact
    return records


def deviations(roots: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("tik,tik->ti", roots, roots))


def _covariance(normal: Named) -> np.ndarray:
    roots = np.concatenate([values.roots for values, _ in normal.values()], axis=1)
    return roots @ roots.swapaxes(1, 2)


def _linear_derived(names: list[str], states: Normals, problem: Problem, form: VectorForm) -> Named:
    """Those of the derived values that are linear in the state, and so are normal too."""
    known = _derived_stages.setdefault(form, {})
    if tuple(names) not in known:
        known[tuple(names)] = _derived_stage(names, problem, form)
    if (stage := known[tuple(names)]) is None:
        return {}
    forms = problem.dynamics.signature.derived
    steps = len(states.means)
    moment = every_moment(problem.series, from_x0=steps > len(problem.series))
    values, slopes, _ = stage.linearise(form._sources(form.unpack(states.means.T), moment), None, steps)
    roots = np.moveaxis(slopes, -1, 0) @ states.roots
    parts = np.split(roots, np.cumsum([forms[name].width for name in stage.names])[:-1], axis=1)
    return {
        name: (Normals(means.T.astype(np.float64), part), forms[name].rows)
        for (name, means), part in zip(values.items(), parts, strict=True)
        if np.isfinite(means).all() and np.isfinite(part).all()  # or the points will name the step at fault
    }


def _derived_stage(names: list[str], problem: Problem, form: VectorForm) -> Stage | None:
    traced = problem.trace("derived") if names else None
    if traced is None or traced.sites:
        return None
    vector = set(vector_nodes(traced, problem.dynamics, form.rows))
    degrees = autodiff.degrees(traced.graph, autodiff.sources(traced.graph, traced.nodes), vector)
    outputs = {name: traced.outputs[name] for name in names if all(degrees[node] < 2 for node in traced.outputs[name])}
    if not outputs:
        return None
    linear = attrs.evolve(traced, outputs=outputs)
    return Stage(problem.dynamics, f"{problem.name}.derived", linear, form.rows, list(outputs), Terms(True, False))


def _by_points(
    stage: str, states: Normals, problem: Problem, form: VectorForm, normal: Named, options: Summaries
) -> Records:
    """The summaries of the other derived values, by quadrature."""
    names = problem.summarised(options)
    table, angles = Table(len(states.means)), problem.dynamics.signature.angles
    standard = _standard_points(states.roots.shape[2])
    first = problem.steps.stop - len(states.means)
    for row, (mean, root) in enumerate(zip(*states, strict=True)):
        x = form.unpack(mean[:, None] + root @ standard)
        values = x | problem.dynamics.derived(x, problem.series.moment(first + row), batch_of(_POINTS))
        for name in (name for name in names if name not in normal):
            summarise = marginals.of_angles if name in angles else marginals.of_points
            found = summarise(values[name], _WEIGHTS, name, options)
            table.put(row, marginals.as_records(stage, name, found))
        if options.covariance:
            values |= {name: marginals.about_mean(values[name], _WEIGHTS) for name in angles if name not in normal}
            matrix = marginals.covariance_of([values[name] for name in names], _WEIGHTS)
            table.put(row, {(stage, "covariance"): matrix})
    return table.head(len(states.means))


@functools.lru_cache(maxsize=4)
def _standard_points(size: int) -> np.ndarray:
    """Sobol points of a standard normal vector, adjusted to have exactly its mean and covariance."""
    uniforms = scipy.stats.qmc.Sobol(size, seed=RANDOMNESS.key("points")).random(_POINTS).T
    points = scipy.special.ndtri((np.floor(uniforms * _POINTS) + 0.5) / _POINTS)
    return np.linalg.solve(np.linalg.cholesky(points @ points.T / _POINTS), points)
