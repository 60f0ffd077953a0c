"""What the proposals read from a model's trace, beyond its Gaussian forms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.interfaces import Context
from smcframe.errors import UnsupportedError
from smcframe.graph import GaussianForm, Structure, autodiff, structure_of
from smcframe.graph.linearize import Stage, Terms, smooth_normals, vector_nodes
from smcframe.graph.recorder import Trace, with_moments
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.signature import PREVIOUS


def first_moment(context: Context) -> Moment:
    return with_moments(context.dynamics, context.series.moment(context.series.offset + 1))


def structure_for(context: Context) -> Structure:
    return structure_of(context.dynamics, first_moment(context))


def linear_form(dynamics: Dynamics, moment: Moment, names: Sequence[str]) -> GaussianForm:
    """The form in which the named components are integrated out."""
    for name in set(names) & set(dynamics.moments):
        raise UnsupportedError(f"{name!r} moves by its spread over the cloud, so it must be sampled.")
    return structure_of(dynamics, moment).conditionally_linear(names)


def largest_linear_form(dynamics: Dynamics, moment: Moment) -> GaussianForm:
    """The form of as many rows as can be integrated out. If there are none, the error says why.

    A component brings with it all that depend on it. Where two such groups exclude each other, as the factors of
    a product do, the wider one is taken, or else the earlier.
    """
    components = dynamics.signature.components
    floats = [name for name, form in components.items() if not form.integer]
    traced = structure_of(dynamics, moment)._at("transition", moment)[0]
    reads = {
        name: {each.removeprefix(PREVIOUS) for each in autodiff.state_read(traced.graph, nodes)}
        for name, nodes in traced.outputs.items()
    }
    groups = [_with_dependants(name, reads) for name in floats]
    groups.sort(key=lambda group: -sum(components[name].width for name in group))
    chosen = set[str]()
    form = None
    reasons = []
    for group in [set(floats or components), *groups]:
        if not group <= chosen:
            try:
                form = linear_form(dynamics, moment, [name for name in components if name in chosen | group])
                chosen |= group
            except UnsupportedError as error:
                reasons.append(str(error))
    if form is None:
        raise UnsupportedError(f"No component is conditionally linear. {reasons[0]}")
    return form


def _with_dependants(name: str, reads: dict[str, set[str]]) -> set[str]:
    group = {name}
    while more := {each for each, read in reads.items() if read & group} - group:
        group |= more
    return group


@attrs.frozen
class Coupling:
    """How the observation depends on the normal noises of the transition."""

    noisy: bool
    """Whether the transition has any."""
    informative: bool
    """Whether its mean depends on them at all."""
    exact: bool
    """Whether it is linear in them and in its own, once all other noise has been drawn."""
    sampled: bool
    """Whether there is any other noise."""

    @classmethod
    def of(cls, form: GaussianForm, dynamics: Dynamics, moment: Moment) -> Coupling:
        structure = structure_of(dynamics, moment)
        (moving, pinned), (seeing, also_pinned) = (structure._at(s, moment) for s in ("transition", "observe"))
        chained, names = dynamics.max_substep is not None, list(form.rows)
        state = vector_nodes(moving, dynamics, form.rows)
        moves = _degrees(moving, [*smooth_normals(moving), *(state if chained else [])])
        noisy = {name: form.rows[name] for name in names if moves.get(name)}
        inputs = vector_nodes(seeing, dynamics, noisy)
        normals = smooth_normals(seeing)
        outputs = [name for name, each in dynamics.signature.outputs.items() if each.first in form.columns]
        nodes = [node for name in outputs for node in seeing.outputs[name]]
        slopes = autodiff.derivatives(seeing.graph, nodes, inputs, normals)
        sees = _degrees(seeing, [*inputs, *normals])
        exact = (
            len(form.columns) == dynamics.signature.width
            and all(degree <= (name in names) for name, degree in moves.items())
            and max(sees.values(), default=2) <= 1
        )
        # A model that branches on the time may be linear at one step and not at the next.
        changing = pinned or also_pinned
        return cls(
            pinned or bool(smooth_normals(moving)),
            changing or any(slopes),
            exact and not changing,
            _has_other_noise(moving) or _has_other_noise(seeing),
        )


def _degrees(traced: Trace, variables: Iterable[int]) -> dict[str, int]:
    found = autodiff.degrees(traced.graph, autodiff.sources(traced.graph, traced.nodes), set(variables))
    return {name: max(found[node] for node in nodes) for name, nodes in traced.outputs.items()}


def _has_other_noise(traced: Trace) -> bool:
    noises = [n for n in autodiff.sources(traced.graph, traced.nodes) if traced.graph.nodes[n].op == "noise"]
    return len(noises) > len(smooth_normals(traced))


@attrs.frozen(eq=False)
class DerivedValues:
    """The model's derived values, sorted by how they depend on a Gaussian vector."""

    linear: tuple[str, ...]
    other: tuple[str, ...]
    """Those that depend on it in any other way, or are not known not to."""
    general: bool = True
    """Whether this holds at every moment."""
    _form: GaussianForm | None = None
    _stage: Stage | None = None

    @classmethod
    def of(cls, form: GaussianForm, dynamics: Dynamics, moment: Moment) -> DerivedValues:
        if not dynamics.signature.derived:
            return cls((), ())
        try:
            traced, pinned = structure_of(dynamics, moment)._at("derived", moment)
        except UnsupportedError:
            return cls((), tuple(dynamics.signature.derived))
        degrees = _degrees(traced, vector_nodes(traced, dynamics, form.rows))
        linear = tuple(name for name, degree in degrees.items() if degree == 1 and not traced.sites)
        other = tuple(name for name, degree in degrees.items() if degree and name not in linear)
        traced = attrs.evolve(traced, outputs={name: traced.outputs[name] for name in linear})
        stage = Stage(dynamics, "derived", traced, form.rows, linear, Terms(exact=True, sampling=True))
        return cls(linear, other, not pinned, form, stage)

    def jacobian(self, x: Arrays, moment: Moment, size: int) -> np.ndarray:
        """That of the rows of the `linear` values."""
        assert self._form and self._stage
        return self._stage.linearise(self._form._sources(x, moment), None, size)[1]
