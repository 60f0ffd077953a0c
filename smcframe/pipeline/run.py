"""Drives a team of filters to a result."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.backends import compile_model
from smcframe.data.series import Series
from smcframe.engine.cloud import Sample
from smcframe.engine.parallel import Communicator, Executor, Team
from smcframe.engine.plan import Plan
from smcframe.engine.run import Run
from smcframe.engine.settings import plain
from smcframe.engine.signals import signal_behind, stoppable
from smcframe.engine.state import Checkpointer
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Key
from smcframe.errors import ImpossibleObservationError, UnsupportedError, listening, warn
from smcframe.graph.fingerprint import fingerprint
from smcframe.model import validation_cache
from smcframe.pipeline.consistency import check_agreed
from smcframe.pipeline.forecast import Forecaster
from smcframe.pipeline.observers import Observers
from smcframe.proposals.advice import other_proposals, warn_of_idle_options
from smcframe.result import Particles, Result
from smcframe.result.diagnostics import OTHER_PROPOSALS, collapse, is_degenerate, loss, with_warnings
from smcframe.result.particles import read_only
from smcframe.result.roles import declared_roles, warn_of_unused

_FEW_VALUES = 50
_WIDE_ANGLE = 1.0
"""A deviation in radians. A cloud with 3% of its weight across the cut has more."""
_MOST_REMEMBERED = 256
_passed: dict[tuple[bytes, bytes], set[Hashable]] = {}
"""The checks that each model, with its proposal and its data, has passed in this process."""


def start_run(
    communicator: Communicator, plan: Plan, series: Series, checkpointer: Callable[[Run], Checkpointer] | None = None
) -> Run:
    """One worker's part of a run, at x0 or where its checkpoint stands. It is what a `Team` starts."""
    check_agreed(communicator, plan, [series])
    notes = {"roles": declared_roles(plan.model) if plan.summaries else {}}
    if plan.proposal._sees_ahead:
        plan, notes = _unfiltered(plan, series, notes)
    is_searching = validation_cache.current() is not None  # a search runs its model thousands of times
    with contextlib.nullcontext() if is_searching else remembering_checks(plan, series):
        run = Run(communicator, plan, series, compile_model, checkpointer or _checkpointer, notes)
    if communicator.rank == 0 and not is_searching:
        try:
            warn_of_unused(plan.model)
            warn_of_idle_options(plan)
        except BaseException:
            run.close()
            raise
    return run


def _unfiltered(plan: Plan, series: Series, notes: dict[str, Any]) -> tuple[Plan, dict[str, Any]]:
    """For a proposal that sees ahead. Its clouds depend on all the data, so a checkpoint must compare all of them."""
    reason, options = plan.proposal._sees_ahead, plan.summaries
    if options and (options.residuals or plan.keep != frozenset() or (plan.checkpoint and plan.checkpoint.history)):
        raise UnsupportedError(
            f"Residuals, kept clouds and a history need the filtered particles, but {reason}: use another proposal."
        )
    options = options and attrs.evolve(options, predicted=False, filtered=False)
    data = plain({"values": series.values, "times": series.times, "covariates": series.covariates})
    return plan.but(summaries=options), notes | {"why_unfiltered": reason, "all_data": data}


def remembering_checks(plan: Plan, series: Series, *more: object) -> contextlib.AbstractContextManager[None]:
    """Within this, a check is not made again if nothing that it can depend on has changed since it was passed."""
    if len(_passed) >= _MOST_REMEMBERED:
        _passed.clear()
    return validation_cache.use_cache(
        _passed.setdefault(fingerprint(plan.model, series, [plan.proposal, *more]), set())
    )


def result_of(run: Run, reviews: bool = True) -> Result:
    """Every worker gets the same one. With `reviews`, the model and the parts may warn of what they find in it."""
    conclusion = run.conclude()
    context = run.context
    plan = run.plan
    assert plan.summaries
    samples = conclusion.kept | {("state", run.t): Sample(conclusion.cloud.arrays, conclusion.cloud.weights)}
    if plan.proposal._sees_ahead and run.t:
        samples.pop(("filtered", 0), None)
    parts = {key: Particles.part(key[1], sample) for key, sample in samples.items()}
    result = Result(
        log_likelihood=conclusion.log_likelihood,
        series=run.data(),
        columns={key: read_only(column) for key, column in conclusion.columns.items()},
        probabilities=plan.summaries.quantiles,
        settings=run.settings(),
        extras=conclusion.extras,
        clouds=run.checkpointer.clouds(run.communicator.collected(parts, Particles.joined)),
        writer=run.communicator.writer(),
        model=plan.model,
        forecaster=Forecaster(plan.but(seed=context.randomness.seed, checkpoint=None)),
    )
    result = _reviewed(run, result, samples["filtered", run.t]) if reviews and run.t else result
    run.checkpointer.finished(result.extras)
    return result


def _reviewed(run: Run, result: Result, last: Sample) -> Result:
    """Lets the model and the parts warn, and adds their diagnostics."""
    counts: dict[Key, np.ndarray] = {
        ("diagnostics", f"distinct {name}"): np.array(_count_distinct(run.communicator, last.values[name]))
        for name in getattr(run.plan.model, "constants", ())
        if not (last.gaussian and name in last.gaussian.names)
    }
    result = attrs.evolve(result, extras={**result.extras, **counts})
    others = []
    if is_degenerate(result) or any(count < _FEW_VALUES for count in counts.values()):
        others = other_proposals(run.plan, run.context)
        result = attrs.evolve(result, settings={**result.settings, OTHER_PROPOSALS: others})
    warn_of_collapse(result.ess, 1, result.series, run.context.share.total, others)
    if lost := loss(result):
        warn(lost.message)
    parts = (run.context.proposal, run.smoother, run.plan.model)
    with listening() as heard:
        _warn_of_undeclared_angles(run, result)
        for review in [part.review for part in parts if part is not None]:
            found = review(result) or {}
            notes: dict[Key, np.ndarray] = {("diagnostics", name): np.asarray(each) for name, each in found.items()}
            result = attrs.evolve(result, extras={**result.extras, **notes})
    return with_warnings(result, heard)


def _warn_of_undeclared_angles(run: Run, result: Result) -> None:
    """The plain summaries of an angle mislead once its values lie on both sides of a cut, and so seem widely spread."""
    signature = run.context.dynamics.signature
    for name in sorted(signature.drawn_on_circle - set(signature.angles)):
        if np.any(result.columns.get(("filtered", "std", name), 0.0) > _WIDE_ANGLE):
            warn(
                f"{name!r} is drawn from VonMises and is spread over much of a turn, so its plain mean may point the "
                f"wrong way. For circular summaries, give the model angles = {(*signature.angles, name)!r}."
            )


def _count_distinct(workers: Communicator, values: np.ndarray) -> int:
    """Each value is counted by one worker, chosen by its bits, so that none needs the whole cloud."""
    own = np.unique(values.reshape(-1, values.shape[-1])[0])
    owners = ((own.view(np.uint64) >> 8) % workers.size).astype(np.int64)
    order = np.argsort(owners)
    ranks, firsts = np.unique(owners[order], return_index=True)
    parts = np.split(own[order], firsts[1:])
    parcels = workers.exchange({rank: [part] for rank, part in zip(ranks.tolist(), parts, strict=True)})
    return workers.sum(len(np.unique(np.concatenate([own[:0], *(part for (part,) in parcels.values())]))))


def _checkpointer(worker: Run) -> Checkpointer:
    if worker.plan.checkpoint is None:
        return Checkpointer()
    from smcframe.pipeline.checkpoint.checkpointer import DirectoryCheckpointer

    return DirectoryCheckpointer(worker.plan.checkpoint, worker)


def warn_of_collapse(ess: np.ndarray, first: int, series: Series, particles: int, others: Sequence[str] = ()) -> None:
    """`ess` holds the steps from `first` on, and `others` names the proposals to advise."""
    if found := collapse(ess, first, series, particles, others):
        warn(found.message)


@contextlib.contextmanager
def _started(executor: Executor, plan: Plan, series: Series) -> Iterator[Team]:
    folder = plan.checkpoint and plan.checkpoint.folder
    with (
        stoppable(folder, executor.leads) if folder else contextlib.nullcontext(),
        contextlib.closing(executor.team(plan.blocks)) as team,
    ):
        team.start(start_run, plan, series)
        try:
            yield team
        except Exception as error:
            # The ranks of an MPI job might not all have had the signal, so they cannot meet to save.
            if folder and signal_behind(error) and not team.communicator.scripts_apart:
                team.call("save")
            raise


def log_likelihood(executor: Executor, plan: Plan, series: Series) -> float:
    with _started(executor, plan.but(summaries=None, smoother=None), series) as team:
        try:
            return team.call("advance")
        except ImpossibleObservationError:
            return -math.inf


def run(executor: Executor, plan: Plan, series: Series, observers: Observers) -> Result:
    with _started(executor, plan, series) as team, observers.watching(team.member, len(series)):
        try:
            team.call("advance")
        except ImpossibleObservationError as error:
            error.result = team.call("apply", result_of)
            raise
        observers.result = team.call("apply", result_of)
        return observers.result


def results_at(
    executor: Executor, plan: Plan, series: Series, steps: Sequence[int], options: Summaries
) -> Iterator[Result]:
    """From one pass, a result with no summaries at each of some rising steps. Its forecasts have these options."""
    bare = Summaries(quantiles=(), components=(), predicted=False, filtered=False)
    with _started(executor, plan.but(summaries=bare, smoother=None, keep=frozenset()), series) as team:
        for t in steps:
            result = team.call("apply", _result_at, t)
            forecaster = Forecaster(plan.but(summaries=options, seed=result.seed))
            yield attrs.evolve(result, forecaster=forecaster, probabilities=options.quantiles)
        warn_of_collapse(result.ess, 1, result.series, plan.cloud_size)


def _result_at(run: Run, t: int) -> Result:
    run.state = run.filter.advance(run.state, steps=t - run.t, records=run.records)
    return result_of(run, reviews=False)
