"""The checks of a model."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe import Model, Pipeline, Result, Step, distributions
from smcframe.distributions import Distribution
from smcframe.engine.settings import plain
from smcframe.errors import ImpossibleObservationError, SmcError
from smcframe.model.parameters import bind, leaves, parameters
from smcframe.model.signature import visible
from smcframe.model.validate import validate_model
from smcframe.parts import Arrays, Batch, Dynamics, Randomness, Series
from smcframe.testing import reference_problems
from smcframe.testing.distributions import DistributionSubject
from smcframe.testing.outcomes import ConformanceError, NotApplicable, require
from smcframe.testing.reference_problems import Problem
from smcframe.testing.subject import BATCH, DATA, Subject, require_same


class ModelSubject(Subject):
    names = ("shapes", "seeding", "purity", "pickling", "options", "per_particle", "densities", "compiled")
    takes = (*DATA, "support")

    @functools.cached_property
    def problem(self) -> Problem:
        return reference_problems.users(self.part, self.given)

    @functools.cached_property
    def tried(self) -> tuple[Dynamics, Series]:
        with self.problem.named():
            return validate_model(self.part, self.problem.series)

    def numbers(self, part: Model, seed: int) -> Mapping[Any, Any]:
        """Particles that move by the model alone. No resampling then turns a last digit into another path."""
        return self._moved(Dynamics(part, self.tried[0].signature), seed)

    def shapes(self) -> None:
        """The trial before a run does most of this. A late step, a gap or a batch of one can still go wrong."""
        dynamics, series = self.tried
        self._moved(dynamics, self.given.seed, size=1)
        gapped = series.values.copy()
        gapped[len(gapped) // 2] = gapped[-1, 0] = np.nan
        present = np.count_nonzero(~np.isnan(gapped), axis=1)
        for each in (series, attrs.evolve(series, values=gapped, present=present)):
            with self.problem.named():
                try:
                    self.problem.pipeline(500, self.given.seed, block=192).run(each)
                except ImpossibleObservationError as error:  # exact counts can defeat any few particles
                    require(self.given.y is None or error.step > 1, str(error))

    def options(self) -> None:
        advice = "A search sets parameters by their paths, so a converter must accept what it gives."
        require(attrs.has(type(self.part)) or not vars(self.part), "Declare its parameters with @attrs.frozen.")
        try:
            copy = bind(self.part, parameters(self.part))
        except SmcError as error:
            raise ConformanceError(f"It refuses its own parameters. {error} {advice}") from error
        require(plain(copy) == plain(self.part), f"Set to their own values, its parameters changed. {advice}")
        found, expected = (self.numbers(each, self.given.seed) for each in (copy, self.part))
        require_same(found, expected, "once its parameters are set to their own values", advice)

    def per_particle(self) -> None:
        """Self-organization, switching and iterated filtering give each particle its own parameters."""
        values = parameters(self.part).items()
        floats = {
            path: value for path, value in values if isinstance(value, float) and not path.endswith("max_substep")
        }
        if not floats:
            raise NotApplicable("it has no float parameters")
        odd = np.arange(BATCH) % 2 == 1
        usual = self._first_steps(self.part)
        for path, value in floats.items():
            other, changed = self._nearby(path, value) or (value, usual)
            advice = "Use NumPy on parameters, not math or if."
            try:
                found = self._first_steps(bind(self.part, {path: np.where(odd, other, value)}))
            except Exception as error:
                raise ConformanceError(f"With a value of {path} for each particle: {error} {advice}") from error
            if "rng" not in self.tried[0].signature.uses:  # whose draws depend on the other particles
                expected = {key: np.where(odd, changed[key], usual[key]) for key in usual}
                _require_close(found, expected, f"when each particle has its own {path}. {advice}")

    def densities(self) -> None:
        """The distributions of the user's own, with the parameters that the model gives them."""
        own = [(place, each) for place, each in self._distributions() if _is_users(each)]
        if not own:
            raise NotApplicable("its distributions are all built in")
        for place, distribution in own:
            try:
                DistributionSubject(distribution, self.given).density()
            except NotApplicable:
                continue
            except ConformanceError as error:
                raise ConformanceError(f"{type(distribution).__name__}, in {place}: {error}") from None

    def compiled(self) -> None:
        series = self.tried[1].head(3)
        pipeline = Pipeline(self.part).particles(200).seed(self.given.seed).resample_below(0)
        with self.problem.named():
            found, expected = (_up_to_failure(each, series) for each in (pipeline, pipeline.compile(False)))
        if not found.compiled:
            raise NotApplicable(f"it runs as NumPy: {found.not_compiled}")
        clouds = [{**each.particles(), "log-weights": each.particles().unnormalised} for each in (found, expected)]
        _require_close(
            clouds[0],
            clouds[1],
            "between the compiled model and plain NumPy. Its methods must depend on their arguments alone.",
        )

    def _moved(self, dynamics: Dynamics, seed: int, size: int = BATCH, steps: int | None = None) -> Arrays:
        series = self.tried[1]
        batch = Batch(Randomness(seed), 0, size)
        found: Arrays = {}
        with self.problem.named():
            x = dynamics.initial(series.moment(0), batch)
            for moment in map(series.moment, range(1, len(series.times[:steps]) + 1)):
                x = dynamics.transition(x, moment, batch)
                values = visible(x) | dynamics.derived(x, moment, batch)
                values["the log density"] = dynamics.log_likelihood(x, moment, batch)
                found |= {f"{name} at step {moment.t}": array for name, array in values.items()}
        return found

    def _first_steps(self, model: Model) -> Arrays:
        return self._moved(Dynamics(model, self.tried[0].signature), self.given.seed, steps=2)

    def _nearby(self, path: str, value: float) -> tuple[float, Arrays] | None:
        """Another value and what it gives, if the model allows it."""
        other = value * 0.99 or 0.01
        try:
            return other, self._first_steps(bind(self.part, {path: other}))
        except Exception:
            return None

    def _distributions(self) -> Iterator[tuple[str, Distribution]]:
        """Those of one particle at the first step, whether returned or drawn from."""
        dynamics, series = self.tried
        batch = Batch(Randomness(self.given.seed), 0, 1)
        spy = _Spy(self.part, dynamics.signature)
        x = spy.transition(spy.initial(series.moment(0), batch), series.moment(1), batch)
        observed = spy.distributions(Step(spy, "observation", x, series.moment(1), batch))
        yield from spy.seen.values()
        yield from ((f"the observation {name!r}", each) for name, each in observed.items())


class _Spy(Dynamics):
    @functools.cached_property
    def seen(self) -> dict[Any, tuple[str, Distribution]]:
        return {}

    def draw(self, distribution: Distribution, step: Step) -> np.ndarray:
        self.seen.setdefault((step._method, type(distribution)), (f"{step._method}'s step.draw", distribution))
        return super().draw(distribution, step)

    def to_array(self, name: str, source: Any, component: Any, step: Step) -> np.ndarray:
        if isinstance(source, Distribution):
            self.seen.setdefault((step._method, name), (f"{step._method}'s {name!r}", source))
        return super().to_array(name, source, component, step)


def _is_users(distribution: Distribution) -> bool:
    """Whether any code of the user's decides its draws or its density."""
    built_in = type(distribution).__module__.startswith(distributions.__name__)
    inside = (each for _, each in leaves(distribution) if each is not distribution)
    return not built_in or any(callable(each) for each in inside) or any(map(_is_users, _within(distribution)))


def _within(distribution: Distribution) -> list[Distribution]:
    groups = (each if isinstance(each, tuple) else [each] for each in distribution._attributes().values())
    return [each for group in groups for each in group if isinstance(each, Distribution)]


def _up_to_failure(pipeline: Pipeline, series: Series) -> Result:
    try:
        return pipeline.run(series)
    except ImpossibleObservationError as error:
        return error.result


def _require_close(found: Mapping[str, Any], expected: Mapping[str, Any], when: str) -> None:
    for key, array in expected.items():
        scale = np.max(np.abs(array), where=np.isfinite(array), initial=0)
        require(np.allclose(found[key], array, rtol=1e-7, atol=1e-10 * scale), f"{key!r} differs {when}")
