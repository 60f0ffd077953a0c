"""The interface of a method: another filter in place of the particle filter, on the engine's own state and loop."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.failures import surviving
from smcframe.engine.interfaces import Context, Proposal, Smoother
from smcframe.engine.partition import default_block
from smcframe.engine.summaries.circular import on_one_turn
from smcframe.engine.weights import Weights, weigh
from smcframe.errors import ModelError, PluginError, UnsupportedError
from smcframe.model.arithmetic import is_arithmetic
from smcframe.model.base import Model
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch
from smcframe.model.sites import sites_of

Mix = Callable[[list[Arrays]], list[Arrays]]
"""Does to the members' states at some earlier steps what was just done to their present ones."""

_MOST_BLOCKS, _FEWEST_BLOCKS, _NUMBERS_A_BLOCK = 128, 4, 2**16


@attrs.frozen(eq=False)
class Analysis:
    """What a method makes of the members.

    Attributes:
        arrays: This worker's new members.
        log_likelihood: That of the observation, the same on every worker. Or an array with that given each of this
            worker's members, which are then weighted by it.
        notes: Numbers for this step's row of `result.diagnostics`, the same on every worker.
        mix: What the ensemble smoother needs: a function that does the same to a list of earlier states.
        ess: The effective sample size to record, if the members' own weights do not tell it.
        lineage: Where the members came from, if they were resampled.
    """

    arrays: Arrays
    log_likelihood: float | np.ndarray = 0.0
    notes: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)
    mix: Mix | None = attrs.field(default=None, kw_only=True)
    ess: float | None = attrs.field(default=None, kw_only=True)
    lineage: Lineage | None = attrs.field(default=None, kw_only=True)


@attrs.define(eq=False, kw_only=True)
class AnalysedCloud(Cloud):
    """A cloud, with what its step leaves for the summaries and the smoother. None of that is part of the state."""

    forecast: tuple[Arrays, Weights]
    mixes: list[Mix]
    notes: Mapping[str, Any]


class Method(Proposal):
    """A filter that moves its members by the model's own transition, and then takes the observation in its own way.

    `analyse` is enough. It takes the proposal's place in a run, so it may define `prepare`, `initial` and `review` too.
    """

    __slots__ = ()
    is_transition = True

    approximation: str | None = "the method does not claim that it is unbiased"
    """Why its likelihood is only an approximation. None claims that it is an unbiased estimate."""

    has_weights: bool = False
    """Whether `analyse` gives a log-likelihood for each member. Such a method must resample, in `renew`."""

    replace_failed: bool = False
    """Whether a member whose transition fails is replaced, with a warning. If not, the error ends the run."""

    @abc.abstractmethod
    def analyse(self, x: Arrays, moment: Moment, context: Context) -> Analysis:
        """Takes in an observation, of which at least one value is present. `x` is this worker's forecast members."""

    def renew(self, cloud: Cloud, moment: Moment, context: Context) -> Analysis | None:
        """Before the forecast: equally weighted members in place of the cloud's, or None to keep those."""
        return None

    def stand_in(self, draw: Callable[[], Arrays]) -> Arrays:
        """States for members that have failed. Each call of `draw` gives other survivors, chosen at random."""
        return draw()

    def why_numpy(self, dynamics: Dynamics) -> str | None:
        """Why the model is not to be compiled, if it is not."""
        if is_arithmetic(dynamics.model):
            return None
        return "The model may call an outside simulator, so a method runs it as it is, and never traces it."

    def block_for(self, model: Model, members: int) -> int:
        """How many members the model takes at a time: few enough to spread over workers, whatever those are."""
        blocks = _MOST_BLOCKS
        if is_arithmetic(model):
            sites = sites_of(model)
            wanted = members * (sites.count if sites else 1) / _NUMBERS_A_BLOCK
            blocks = 2 ** math.ceil(math.log2(max(wanted, _FEWEST_BLOCKS)))
        return min(-(-members // blocks), default_block(members))

    def adapt(self, smoother: Smoother, context: Context) -> Smoother:
        raise UnsupportedError(f"The method {type(self).__name__} has no smoother: give .smoother(None).")

    def step(self, cloud: Cloud, moment: Moment, context: Context) -> AnalysedCloud:
        """Renews the members, forecasts them, and analyses them. The log of the new weights' mean is the likelihood."""
        share = context.share
        renewed = self.renew(cloud, moment, context)
        before = cloud.weights if self.has_weights and renewed is None else context.equal
        forecast, before, replaced = self._forecast(
            renewed.arrays if renewed else cloud.arrays, before, moment, context
        )
        forecast = on_one_turn(forecast, context.dynamics.signature.angles, before)
        analysis = self.analyse(forecast, moment, context) if moment.present else Analysis(forecast)
        self._check(analysis, forecast, moment)
        weights = weigh(before.log - before.log_mean + analysis.log_likelihood, share)
        if analysis.ess is not None:
            weights = attrs.evolve(weights, ess=analysis.ess)
        done = [each for each in (renewed, replaced, analysis) if each]
        return AnalysedCloud(
            moment.t,
            analysis.arrays,
            weights,
            renewed.lineage if renewed else analysis.lineage,
            forecast=(forecast, before),
            mixes=[each.mix for each in done if each.mix],
            notes={name: value for each in done for name, value in each.notes.items()},
        )

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        """The model's transition. The method's own arrays stay as they are."""
        return x | context.dynamics.transition(x, moment, batch), np.zeros(batch.size)

    def prior(self, before: Cloud, cloud: Cloud, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        assert isinstance(cloud, AnalysedCloud)
        return cloud.forecast

    def notes(self, cloud: Cloud, context: Context) -> Mapping[str, Any]:
        return cloud.notes if isinstance(cloud, AnalysedCloud) else {}

    def _forecast(
        self, x: Arrays, weights: Weights, moment: Moment, context: Context
    ) -> tuple[Arrays, Weights, Analysis | None]:
        def move(own: Arrays, at: Moment, batch: Batch) -> Arrays:
            return self.move({name: np.ascontiguousarray(a) for name, a in own.items()}, at, batch, context)[0]

        if not self.replace_failed:
            return context.map(move, x, moment), weights, None
        moved, failures = surviving(move, x, moment, context)

        def mix(states: list[Arrays]) -> list[Arrays]:
            return [failures.replaced(each, self.stand_in) for each in states]

        if self.has_weights and failures.count:
            weights = weigh(failures.replaced({"": weights.log}, lambda draw: draw())[""], context.share)
        return mix([moved])[0], weights, Analysis(moved, notes={"replaced": failures.count}, mix=mix)

    def _check(self, analysis: Analysis, forecast: Arrays, moment: Moment) -> None:
        place = f"{type(self).__name__}.analyse"
        if not isinstance(analysis, Analysis):
            raise PluginError(f"{place} gave {type(analysis).__name__}: return parts.Analysis(arrays, log_likelihood).")
        found, expected = (
            {name: (a.shape, a.dtype.name) for name, a in each.items()} for each in (analysis.arrays, forecast)
        )
        if found != expected:
            raise PluginError(f"{place} gave the arrays {found} at {moment}: expected {expected}.")
        size = next(iter(forecast.values())).shape[-1]
        if np.shape(analysis.log_likelihood) not in ((), (size,) if self.has_weights else ()):
            raise PluginError(f"{place} must give one log-likelihood, or if it has_weights, one for each member.")
        changed = (a for name, a in analysis.arrays.items() if a is not forecast[name])
        if not (np.all(analysis.log_likelihood < np.inf) and all(np.isfinite(a).all() for a in changed)):
            raise ModelError(
                f"{place} gave a value that is not finite at {moment}. The members may have blown up: try more of "
                "them, less inflation or a shorter radius."
            )
