"""Where a filter stands, as arrays that are the same on every worker and arrays that are shared out."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.partition import Share
from smcframe.engine.state import Backward, FilterState, Records
from smcframe.engine.table import Key, Table
from smcframe.engine.weights import weigh
from smcframe.errors import PluginError
from smcframe.pipeline.checkpoint.collective_io import run_on_all_ranks
from smcframe.pipeline.checkpoint.commits import Commit
from smcframe.result.io.datasets import below, under
from smcframe.result.io.samples import by_place, flattened, unflattened

if TYPE_CHECKING:
    from smcframe.engine.run import Run

Arrays = dict[Key, np.ndarray]


def take(worker: Run) -> tuple[Arrays, Arrays]:
    """The common arrays, and this worker's own."""
    state, cloud = worker.state, worker.state.cloud
    common: Arrays = {("log_likelihood",): np.array(state.log_likelihood, np.float64)}
    own = under(("state",), flattened(cloud.arrays, cloud.weights.log))
    if cloud.lineage is not None:
        own["ancestors",] = cloud.lineage.ancestors
    if worker.plan.summaries:
        own |= under(("last",), _flat(worker.sample()))
    passes = {"forward": (state.memory, worker.records)}
    if worker.backward is not None:
        passes["backward"] = (worker.backward.memory, worker.backward.records)
    for name, (memory, records) in passes.items():
        common |= under((name, "columns"), records.table.head(cloud.t))
        common |= under((name, "initial"), records.initial.head(1))
        for key, array in memory.items():
            _check_memory(worker, key, array)
            (common if key[0] == "shared" else own)[name, "memory", *key] = np.asarray(array)
        for (stage, t), sample in records.kept.items():
            own |= under((name, "kept", stage, str(t)), _flat(sample))
    return common, own


def cuts(own: Arrays, share: Share) -> dict[str, Any]:
    """Where each array is cut between the workers. A smoother's may have fewer particles than the cloud."""
    keys = sorted(own)
    sizes = np.array(share.communicator.allgather(np.array([own[key].shape[-1] for key in keys])))
    distinct, which = np.unique(sizes.T, axis=0, return_inverse=True)
    chosen = dict(zip(keys, which.ravel().tolist(), strict=True))
    return {
        "cuts": [[0, *np.cumsum(each).tolist()] for each in distinct],
        "sharded": [[key, chosen[key]] for key in own],
    }


def restore(commit: Commit, share: Share) -> tuple[FilterState, Records, Backward | None]:
    """Every worker reads its own particles, from whichever shards hold them."""
    resized = functools.cache(lambda total: share if total == share.total else share.resized(total))

    def span(total: int) -> tuple[int, int]:
        return resized(total).start, resized(total).start + resized(total).size

    facts = commit.description
    arrays = commit.arrays | run_on_all_ranks(share.communicator, lambda: commit.sharded(span))
    shares = {tuple(key): resized(facts["cuts"][cut][-1]) for key, cut in facts["sharded"]}
    values, log_weights, _ = unflattened(below(("state",), arrays))
    lineage = Lineage.of(arrays["ancestors",], share) if ("ancestors",) in arrays else None
    cloud = Cloud(facts["step"], values, weigh(log_weights, share), lineage)
    memory, records = _pass("forward", arrays, shares, facts)
    backward = (
        None if facts["backward"] is None else Backward(facts["backward"], *_pass("backward", arrays, shares, facts))
    )
    return FilterState(cloud, arrays["log_likelihood",].item(), memory), records, backward


def memory_order(worker: Run) -> dict[str, list[Key]]:
    """The keys of the smoother's memory in their order, on which a sum over them would depend."""
    return {
        "forward": list(worker.state.memory),
        "backward": list(worker.backward.memory if worker.backward else ()),
    }


def _pass(name: str, arrays: Arrays, shares: Mapping[Key, Share], facts: Mapping[str, Any]) -> tuple[Arrays, Records]:
    own = below((name,), arrays)
    records = Records(Table(0, below(("columns",), own)), Table(0, below(("initial",), own)))
    for (stage, t), flat in by_place(below(("kept",), own)).items():
        values, log_weights, gaussian = unflattened(flat)
        weights = weigh(log_weights, shares[name, "kept", stage, str(t), "log_weights"])
        records.kept[stage, t] = Sample(values, weights, gaussian)
    return {tuple(key): own["memory", *key] for key in facts["memory"][name]}, records


def _flat(sample: Sample) -> Arrays:
    return flattened(sample.values, sample.weights.log, sample.gaussian)


def _check_memory(worker: Run, key: Any, array: Any) -> None:
    named = isinstance(key, tuple) and key and all(isinstance(part, str) for part in key)
    if not named or (key[0] != "shared" and not (isinstance(array, np.ndarray) and array.ndim)):
        raise PluginError(
            f"{type(worker.smoother).__name__} remembers a {type(array).__name__} under {key!r}, which cannot be "
            "checkpointed: a key is a tuple of text, and its value an array with the particles on its last "
            'axis, unless the key begins with "shared".'
        )
