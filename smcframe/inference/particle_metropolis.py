"""The posterior of the parameters, by particle marginal Metropolis-Hastings."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import DeviceError, ImpossibleObservationError, OptionError, UnsupportedError
from smcframe.inference.chain import ChainState, Sampler
from smcframe.inference.correlated import CorrelatedSampler
from smcframe.inference.filters import changed
from smcframe.inference.independent import IndependentSampler
from smcframe.inference.likelihood import Source, Target, first_made, probes, shown
from smcframe.inference.posterior import Posterior
from smcframe.inference.priors import Priors
from smcframe.model.rng import Randomness
from smcframe.pipeline.jobs.runner import Job
from smcframe.pipeline.pipeline import Pipeline
from smcframe.support.validation import flag, fraction, how_many

Kind = tuple[type[Sampler], Mapping[str, Any]]
"""A sampler's class and its options."""
_ROUND, _LONGEST_ROUND = 2.0, 60.0
"""The seconds between the times that the chains report, to be shown and saved."""
_BYTES_A_SECOND = 50_000
"""A checkpoint keeps every round's state, so a chain with a large one has longer rounds, to save at about this rate."""
_SCATTER = 0.5
"""How far the chains after the first begin from it, on the free scale, so that R-hat can tell if they meet."""


def pmmh(
    pipeline: Source,
    y: Any,
    priors: Mapping[Any, Any],
    draws: int = 1000,
    chains: int = 4,
    *,
    warmup: int = 500,
    correlation: float = 0.0,
    independent: bool | None = None,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, Any] | None = None,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> Posterior:
    """Draws from the exact posterior, whatever the number of particles: fewer only make the chains mix more slowly.

    Args:
        priors: Priors by name, from `smcframe.distributions` or `scipy.stats`, or functions that give a log density.
            A joint prior has the name of a vector, or a tuple of names. The model is never called outside their
            support.
        draws: How many each chain keeps. A checkpointed job can be run again for more draws, or more chains.
        warmup: The iterations before those, during which each chain adapts its proposal.
        correlation: That between the random numbers of one filter and the next. With a value such as 0.99, their
            errors mostly cancel, and a state of one or two numbers needs far fewer particles.
        independent: Whether to mix the random walk with independent draws from a Student's t that is fitted to the
            warm-up. That pays if the likelihood is precise, so it is the default under the twisted proposal.
        start: Values by name. Those left out are the pipeline's own, or else the prior's median.
        bounds: `(low, high)` by name, to cut a prior short, or to give the support of one with no quantiles.
    """
    if fraction("correlation", correlation) == 1:
        raise OptionError("correlation is 1, so the random numbers would never change: give a little less, as 0.99.")
    if independent is not None and flag("independent", independent) and correlation:
        raise OptionError("A correlation helps only between nearby points, and independent=True leaps: use one.")

    def choose(first: Pipeline) -> Kind:
        if correlation:
            return CorrelatedSampler, {"correlation": float(correlation)}
        if first.plan.proposal._sees_ahead if independent is None else independent:
            return IndependentSampler, {}
        return Sampler, {}

    return run_chains(
        "pmmh", choose, pipeline, y, priors, draws, chains, warmup, start, bounds, (times, t0, covariates)
    )


def run_chains(
    call: str,
    choose: Callable[[Pipeline], Kind],
    pipeline: Source,
    y: Any,
    priors: Mapping[Any, Any],
    draws: int,
    chains: int,
    warmup: int,
    start: Mapping[str, float] | None,
    bounds: Mapping[str, Any] | None,
    data: tuple[Any, Any, Any],
) -> Posterior:
    """The job of any sampler with chains. `data` is the times, t0 and the covariates."""
    draws, chains, warmup = how_many("draws", draws), how_many("chains", chains), how_many("warmup", warmup, 0)
    prior = Priors.of(priors, bounds, pipeline, start)
    source = prior.coordinates.source(pipeline)
    first = pipeline if isinstance(pipeline, Pipeline) else first_made(source, [prior.start])
    target = Target.of(source, first, y, *data).varying(prior.coordinates.every_path)
    kind, options = choose(first)
    has_parts = kind.suited is not Sampler.suited
    if has_parts and first.plan.method:
        raise UnsupportedError("This sampler runs a particle filter of its own: give .method(None), or use plain pmmh.")
    if has_parts and first.plan.device != "cpu":
        raise DeviceError('This sampler runs a filter that a GPU lacks: use plain pmmh, or .device("cpu").')
    settings = {**prior.settings(), "start": prior.start, "warmup": warmup, **options, **kind.settings}
    others = probes(source, prior.aside())
    with first._job(call, target.data, settings, chains * (warmup + draws), "iterations", others) as job:
        if (method := first.plan.method) and method.approximation:
            job.warn(
                f"The likelihood of {type(method).__name__} is an approximation, since {method.approximation}. So "
                "these draws are not from the exact posterior, however many there are."
            )
        target = attrs.evolve(target, seed=job.seed)
        own = attrs.evolve(target, source=changed(target.source, kind.suited)) if has_parts else target
        shared = own.likelihoods([*prior.aside(), prior.start])
        sampler = kind(shared, prior, Randomness(job.seed, first.plan.stream), warmup, **options)
        rows, kept = _sample(job, sampler, chains, warmup + draws)
        if not (shared.holds_at(_extreme_draws(prior, rows)) and shared.holds_at(_beyond(prior, rows[:, warmup:]))):
            sampler = attrs.evolve(sampler, likelihoods=own.likelihoods())
            rows, kept = _sample(job, sampler, chains, warmup + draws, "again ")
    values = prior.named(rows[..., 2:])
    posterior = Posterior(
        draws={name: each[:, warmup:] for name, each in values.items()},
        warmup={name: each[:, :warmup] for name, each in values.items()},
        log_likelihoods=rows[:, warmup:, 0],
        accepted=rows[:, warmup:, 1] == np.arange(warmup, warmup + draws),
        origins=rows[:, warmup:, 1],
        first=first,
        target=target,
        writer=job.writer,
        paths=functools.partial(sampler.paths, rows, kept) if has_parts else None,
    )
    _review(posterior, job)
    return posterior


def _sample(
    job: Job, sampler: Sampler, chains: int, length: int, label: str = ""
) -> tuple[np.ndarray, list[dict[int, np.ndarray]]]:
    """A row for each chain and iteration: the log-likelihood, the iteration that it came from, and the point.

    With them comes what the sampler has kept of each chain, by iteration.
    """
    states = [sampler.state.at(_first_point(sampler, chain)) for chain in range(chains)]
    kept = [dict[int, np.ndarray]() for _ in states]
    rows, count = [list[np.ndarray]() for _ in states], 1
    every = getattr(job.checkpoint, "every", None)
    while going := [chain for chain, state in enumerate(states) if state.done < length]:
        items = {
            f"{label}{n} {states[n].iteration}": (n, states[n], min(count, length - states[n].iteration)) for n in going
        }
        began = time.monotonic()
        records = job.run_batches(sampler, items, sampler.likelihoods.at_once, lambda record: len(record["rows"]))
        for chain, record in zip(going, records, strict=True):
            states[chain] = sampler.state.read(record)
            kept[chain] |= {int(key.split()[1]): each for key, each in record.items() if key.startswith("kept ")}
            rows[chain].append(record["rows"])
            _check_found(sampler, chain, states[chain], rows[chain])
        # Stored rounds take no time, and must not make the first real one long.
        size = sum(np.asarray(each).nbytes for each in attrs.astuple(states[0])) if job.checkpoint else 0
        seconds = min(max(_ROUND, size / _BYTES_A_SECOND), _LONGEST_ROUND)
        wanted = min(4 * count, count * seconds / max(time.monotonic() - began, 1e-6)) if job.ran else count
        count = job.executor.agreed(max(1, int(min(wanted, every if isinstance(every, int) else math.inf))))
    return np.stack([np.concatenate(each)[:length] for each in rows]), kept


def _extreme_draws(priors: Priors, rows: np.ndarray) -> list[dict[str, float]]:
    """The draws at which each parameter is least and greatest, and then the last."""
    points = rows[..., 2:].reshape(-1, rows.shape[-1] - 2)
    return [priors.transforms.constrain(points[at]) for at in (*points.argmin(axis=0), *points.argmax(axis=0), -1)]


def _beyond(priors: Priors, rows: np.ndarray) -> list[dict[str, float]]:
    """Points outside the draws on every side. Wrong code there would have turned the chains back, and left no draw."""
    points = rows[..., 2:].reshape(-1, rows.shape[-1] - 2)
    reaches = np.diag(np.ptp(points, axis=0))
    outside = [*(points[points.argmin(axis=0)] - reaches), *(points[points.argmax(axis=0)] + reaches)]
    return [priors.transforms.constrain(point) for point in outside if priors.log_density(point) > -np.inf]


def _first_point(sampler: Sampler, chain: int) -> np.ndarray:
    priors = sampler.priors
    point = priors.transforms.unconstrain(priors.start)
    moved = point + sampler.randomness.generator("start", chain).uniform(-_SCATTER, _SCATTER, len(point))
    return moved if chain and priors.log_density(moved) > -math.inf else point


def _check_found(sampler: Sampler, chain: int, state: ChainState, rows: list[np.ndarray]) -> None:
    """The first draw that is kept must be a possible one."""
    if (
        state.done - len(rows[-1]) <= sampler.warmup < state.done
        and rows[-1][int(sampler.warmup - state.done), 0] == -math.inf
    ):
        raise ImpossibleObservationError(
            f"Chain {chain} found no parameters that make the data possible in its warm-up, from "
            f"{shown(sampler.priors.start)}: give a better start=, a longer warmup= or more particles."
        )


def _review(posterior: Posterior, job: Job) -> None:
    name = max(posterior.rhat, key=posterior.rhat.__getitem__)
    fewest = min(posterior.ess, key=posterior.ess.__getitem__)
    if posterior.rhat[name] > 1.05 or posterior.ess[fewest] < 100:
        rate = posterior.accepted.mean()
        remedy = (
            "more particles, as inference.choose_particles(..., variance=1) advises" if rate < 0.07 else "more draws"
        )
        job.warn(
            f"The chains have not mixed well: R-hat is {posterior.rhat[name]:.3f} for {name}, the effective sample "
            f"size is {posterior.ess[fewest]:.0f} for {fewest}, and {rate:.0%} of proposals were accepted. "
            f"Use {remedy}."
        )
