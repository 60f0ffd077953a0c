"""The correlated pseudo-marginal sampler (Deligiannidis, Doucet and Pitt, 2018).

The filter is a function of a table of standard normals u. With new parameters the chain proposes
rho u + sqrt(1 - rho^2) e, for fresh normals e, and accepts or rejects both. The errors of the two likelihoods then
mostly cancel in their ratio. The resampler's uniforms, which matter little once the particles are sorted, are kept or
all drawn afresh. Both moves leave the law of the random numbers unchanged, so the usual ratio is right.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.engine.cloud import Arrays
from smcframe.executors import Executor
from smcframe.inference.chain import ChainState, Sampler, Trial, iteration_stream
from smcframe.inference.filters import Member, drawn_path, members_at
from smcframe.pipeline.pipeline import Pipeline
from smcframe.proposals.ordered import GivenNormals
from smcframe.resamplers.hilbert import Hilbert


@attrs.define(eq=False)
class CorrelatedState(ChainState):
    normals: np.ndarray = attrs.Factory(lambda: np.empty(0))
    """The tables of all the series, laid end to end."""
    resampling: float = 0
    """The iteration whose stream gives the resampler's uniforms."""


@attrs.frozen(eq=False)
class CorrelatedSampler(Sampler):
    correlation: float = attrs.field(kw_only=True)
    state = CorrelatedState

    @staticmethod
    def suited(pipeline: Pipeline) -> Pipeline:
        return pipeline._planned(proposal=GivenNormals(pipeline.plan.proposal), resampler=Hilbert())

    def paths(self, rows: np.ndarray, kept: object, picks: Sequence[tuple[int, int]]) -> list[Arrays]:
        """The normals of each draw follow from the iterations that its chain accepted, so they are made again."""
        found: list[Arrays] = []
        for chain, own in itertools.groupby(picks, lambda pick: pick[0]):
            state, done = CorrelatedState.at(rows[chain, 0, 2:]), 0
            for _, iteration in own:
                members = self._members(rows[chain, iteration, 2:]) or []
                for accepted in (at for at in range(done, iteration + 1) if rows[chain, at, 1] == at):
                    state = attrs.evolve(state, **self._refreshed(chain, accepted, state, members))
                done, rng = iteration + 1, self.randomness.generator("path", len(found))
                stream, record = iteration_stream(chain, int(state.resampling)), dict[str, np.ndarray]()
                for number, (member, table) in enumerate(zip(members, _tables(state.normals, members), strict=True)):
                    record |= member.described(drawn_path(member.filter(stream, table), rng), number)
                found.append(record)
        return found

    def _evaluate(self, trials: Sequence[Trial], executor: Executor) -> list[tuple[float, dict[str, Any]]]:
        return [self._filtered(each.chain, each.state, each.proposed.point) for each in trials]

    def _filtered(self, chain: int, state: ChainState, point: np.ndarray) -> tuple[float, dict[str, Any]]:
        if (members := self._members(point)) is None:
            return -math.inf, {}
        new = self._refreshed(chain, state.iteration, state, members)
        stream, tables = iteration_stream(chain, int(new["resampling"])), _tables(new["normals"], members)
        return sum(member.log_likelihood(stream, table) for member, table in zip(members, tables, strict=True)), new

    def _members(self, point: np.ndarray) -> list[Member] | None:
        return members_at(self.likelihoods, self.priors.transforms.constrain(point))

    def _refreshed(self, chain: int, iteration: int, state: ChainState, members: list[Member]) -> dict[str, Any]:
        assert isinstance(state, CorrelatedState)
        randomness, share = self.randomness.child("chain", chain), math.sqrt(1 - self.correlation**2)
        normals = randomness.noise("normals", iteration, 0, sum(math.prod(_shape(each)) for each in members)).normal()
        if len(state.normals) != len(normals):
            return {"normals": normals, "resampling": iteration}
        normals *= share
        normals += self.correlation * state.normals
        renews = randomness.noise("renew", iteration, 0, 1).uniform().item() < share
        return {"normals": normals, "resampling": iteration if renews else state.resampling}


def _shape(member: Member) -> tuple[int, int]:
    table = member.prepared.context.proposal._table
    assert table is not None
    return len(member.series) + 1, table.shape[1]


def _tables(normals: np.ndarray, members: list[Member]) -> list[np.ndarray]:
    shapes = list(map(_shape, members))
    parts = np.split(normals, np.cumsum(list(map(math.prod, shapes)))[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
