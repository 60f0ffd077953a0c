"""The iterated block particle filter (Ning and Ionides, 2023; Ionides, Ning and Wheeler, 2024).

Every parameter in the state lies at a site, and is resampled with that site's block. A column with a row for each site
holds the sites' own parameters. A shared parameter has a copy at each site, which before each step is shifted by

    r (the mean of the copies at all the sites - the mean of those at that site).

The swarm has the mean of a parameter's copies in that parameter's row. Further rows hold each copy less that mean.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.summaries.moments import mean
from smcframe.errors import SmcError, UnsupportedError
from smcframe.inference.likelihood import Source
from smcframe.inference.walking import Walking
from smcframe.methods.block import Block
from smcframe.methods.localisation import Geography
from smcframe.model.dynamics import Dynamics
from smcframe.model.parameters import bind
from smcframe.model.rng import Batch, Randomness
from smcframe.model.sites import Sites, sites_of
from smcframe.model.validate import validate_model
from smcframe.pipeline.jobs.collection import as_data
from smcframe.pipeline.pipeline import Pipeline
from smcframe.support.validation import is_number

_PULL = 0.1
"""r. Without it, each site's copy would go to that site's own maximum."""


def with_specific_sites(source: Source, bounds: Any, specific: Any, *data: Any) -> tuple[Source, Any]:
    """For one series under the block filter, makes each `specific` number a column. Gives what is left specific."""
    if not (isinstance(source, Pipeline) and isinstance(source.plan.method, Block) and isinstance(specific, Iterable)):
        return source, specific
    keys = [specific] if isinstance(specific, str) else list(specific)
    is_named = isinstance(bounds, Mapping) and all(isinstance(key, str) and key in bounds for key in keys)
    if not (keys and is_named and isinstance(series := as_data(source.model, *data), Series)):
        return source, keys
    shape = (*Geography.of(source.plan.validated(series)[0], "block").shape, 1)
    values = {key: source.get(key) for key in keys}
    for key, value in values.items():
        if not (is_number(value) or np.shape(value) == shape):
            raise UnsupportedError(
                f"specific names {key!r}, which is {value!r}. For each site to have its own, it must be a number, or "
                f"an array of shape {shape}."
            )
    model = bind(source.model, {key: np.full(shape, value, float) for key, value in values.items()})
    return source._planned(model=model)._with(_recipe=None), ()


@attrs.frozen(eq=False)
class WalkingAtSites(Walking):
    places: Mapping[str, np.ndarray] = attrs.field(kw_only=True)
    """The position of each walking component that has one. For a shared parameter, those of all its copies."""

    @classmethod
    def of(cls, model: Walking, series: Series) -> tuple[WalkingAtSites, list[str]]:
        """Also gives the shared parameters that the model cannot take site by site, and that keep a single copy."""
        dynamics, series = validate_model(model.model, series, sparing=True)
        geography = Geography.of(dynamics, "block")
        trial = _Trial(model, dynamics, series)
        components = dict(zip(model.transforms.by_name, model.components, strict=True))
        places: dict[str, np.ndarray] = {}
        single, copies = [], 0
        for group in model.coordinates.groups:
            if group.shape == (*geography.shape, 1):
                if not trial.allows(group.coordinates, ()):
                    raise UnsupportedError(
                        f"Iterated filtering gives each particle its own {group.key!r}, as an array of shape "
                        f"{(*geography.shape, 'm')}, and the model cannot take that: let it broadcast."
                    )
                places |= dict(zip(map(components.__getitem__, group.coordinates), geography.sites, strict=True))
            elif trial.allows(group.coordinates, geography.shape):
                everywhere = geography.sites.reshape(*geography.shape, -1)
                places |= {components[name]: everywhere for name in group.coordinates}
                copies += len(group.coordinates) * len(geography.sites)
            else:
                single.append(str(group.key))
        if (sites := geography.given).states is None:
            forms = dynamics.signature.components
            places |= {name: np.arange(len(sites.distance)) for name, form in forms.items() if form.rows}
        swarm = np.vstack([model.swarm, np.zeros((copies, model.swarm.shape[1]))])
        return cls(**attrs.asdict(attrs.evolve(model, swarm=swarm), recurse=False), places=places), single

    @property
    def walks_between_steps(self) -> bool:
        return True

    def sites(self) -> Sites:
        given = sites_of(self.model)
        assert given
        return attrs.evolve(given, states={**(given.states or {}), **self.places})

    def _picked(self, picks: np.ndarray) -> list[np.ndarray]:
        rows, first = self.swarm[:, picks.astype(np.int64)], len(self.components)
        values = list(rows[:first])
        for at, name in enumerate(self.components):
            if shape := self.places[name].shape[:-1] if name in self.places else ():
                values[at] = values[at] + rows[first : first + math.prod(shape)].reshape(*shape, -1)
                first += math.prod(shape)
        return values

    def swarm_of(self, components: Sequence[np.ndarray]) -> np.ndarray:
        copies = [each.reshape(-1, each.shape[-1]) for each in components]
        means = [each.mean(axis=0) for each in copies]
        return np.vstack([*means, *(copies[at] - means[at] for at, each in enumerate(components) if each.ndim > 1)])

    def walked(self, cloud: Cloud, key: Randomness) -> Arrays:
        arrays = super().walked(cloud, key)
        for name in (name for name in self.components if arrays[name].ndim > 1):
            means = mean(arrays[name].reshape(-1, cloud.weights.share.size), cloud.weights)
            arrays[name] = arrays[name] + _PULL * (means.mean() - means).reshape(*arrays[name].shape[:-1], 1)
        return arrays


@attrs.frozen(eq=False)
class _Trial:
    """One step of a few particles, at the first start."""

    model: Walking
    dynamics: Dynamics
    series: Series

    def allows(self, names: Iterable[str], copies: tuple[int, ...]) -> bool:
        """Whether equal copies of these coordinates, one for each particle too, give what the plain numbers give."""
        lengths = {length for form in self.dynamics.signature.components.values() for length in form.rows}
        size = min(set(range(2, len(lengths) + 3)) - lengths)
        values = self.model.transforms.constrain(self.model.swarm[:, 0])
        expected = self._step(values, size)
        try:
            found = self._step(values | {name: np.full((*copies, size), values[name]) for name in names}, size)
        except (SmcError, ValueError, TypeError, IndexError):
            return False
        return all(np.allclose(a, b, rtol=1e-9, equal_nan=True) for a, b in zip(found, expected, strict=True))

    @np.errstate(all="ignore")
    def _step(self, values: Mapping[str, Any], size: int) -> list[np.ndarray]:
        dynamics, batch = Dynamics(self.model.at(values), self.dynamics.signature), Batch(Randomness(0, ()), 0, size)
        moment = self.series.moment(1)
        x = dynamics.transition(dynamics.initial(self.series.moment(0), batch), moment, batch)
        return [*x.values(), *dynamics.observe(x, moment, batch).values()]
