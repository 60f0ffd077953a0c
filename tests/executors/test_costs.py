"""The cost model of docs/clusters.md, against the messages and bytes that runs really send."""

import functools
import math
import operator
import tracemalloc
from unittest import mock

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe.executors import MPI
from smcframe.executors.mpi.session import session_of
from smcframe.parts import Share, weigh
from support.mpi import on_ranks
from support.networks import Member, on_threads
from support.parallel import Level, Winner, singling_out

Y = np.sin(np.arange(12) / 3)
FIRST, STEPS = 4, 8
"""The counts are those of the steps after the first few, so that what a run sends once cancels."""
SMALL, HISTOGRAM = 400, 16_384
"""The most bytes in a message of a few numbers, and those of a row's histogram."""


class Ancestry(smc.Smoother):
    """Gives every step's ancestors."""

    def update(self, memory, cloud, sample, context):
        return memory | ({(str(cloud.t),): cloud.lineage.ancestors} if cloud.lineage else {}), None

    def conclude(self, memory, context):
        return memory


def crossings(pipeline, workers, first=FIRST):
    """From the serial run: the particles with offspring on another worker, and the pairs of workers concerned."""
    extras, each = pipeline.smoother(Ancestry()).run(Y).extras, pipeline.plan.particles // workers
    particles = pairs = 0
    for t in range(first + 1, FIRST + STEPS + 1):
        for owner, ancestors in enumerate(extras[str(t),].reshape(workers, each)):
            foreign = np.unique(ancestors[ancestors // each != owner])
            particles, pairs = particles + len(foreign), pairs + len(np.unique(foreign // each))
    return particles, pairs


def variants(pipeline):
    means = pipeline.summaries(quantiles=[])
    return {
        "weighing": pipeline.resample_below(0).log_likelihood,
        "resampling": pipeline.log_likelihood,
        "means": means.run,
        "quantiles": pipeline.run,
        "fixed lag": means.summaries(predicted=False, filtered=False).smoother("fixed-lag", lag=FIRST).run,
    }


def counted(post, sizes):
    def counting(rank, head, buffers):
        sizes.append(len(head) + sum(map(len, buffers)))
        post(rank, head, buffers)

    return counting


def sent(transport, call, *arguments):
    """The messages and the bytes that leave during a call."""
    with mock.patch.object(transport, "_post", new=counted(transport._post, sizes := [])):
        call(*arguments)
    return np.array([len(sizes), sum(sizes)])


def counts(transport, pipeline):
    return {name: sent(transport, run, Y) - sent(transport, run, Y[:FIRST]) for name, run in variants(pipeline).items()}


def check_the_model(pipeline, by_worker):
    workers = len(by_worker)
    total = {name: sum(each[name] for each in by_worker) for name in by_worker[0]}
    (particles, pairs), round_ = crossings(pipeline, workers), STEPS * workers * int(math.log2(workers))
    assert 0 < particles < STEPS * (workers - 1) * math.sqrt(pipeline.plan.particles)

    messages, size = total["weighing"]
    assert messages == 2 * round_
    assert size < SMALL * messages

    messages, size = total["resampling"] - total["weighing"]
    assert messages == 2 * round_ + pairs
    assert 0 < size - (8 + 16) * particles < SMALL * messages

    # Both stages are one batch.
    messages, size = total["means"] - total["resampling"]
    assert messages == 3 * round_
    assert size < SMALL * messages

    check_quantiles(*total["quantiles"] - total["means"], pipeline, workers)

    messages, size = total["fixed lag"] - total["means"]
    assert round_ < messages <= 2 * round_ + 5 * 2 * STEPS * (workers - 1)
    assert size < SMALL * messages + 48 * FIRST * particles


def check_quantiles(messages, size, pipeline, workers):
    """In a collective that gathers, a worker sends in all about as much as there is."""
    round_ = STEPS * workers * int(math.log2(workers))
    assert messages == 2 * round_
    candidates = size - 2 * HISTOGRAM * round_
    assert 0 < candidates < SMALL * messages + 2 * STEPS * workers * 24 * pipeline.plan.particles / 50


def check_the_model_of_fused_steps(pipeline, by_worker):
    workers, blocks = len(by_worker), pipeline.plan.blocks
    total = {name: sum(each[name] for each in by_worker) for name in by_worker[0]}
    (particles, pairs), round_ = crossings(pipeline, workers), STEPS * workers * int(math.log2(workers))

    def gathered(for_each_block):
        return STEPS * (workers - 1) * blocks * for_each_block

    messages, size = total["weighing"]
    assert messages == 2 * round_
    assert 0 < size - gathered(24) < SMALL * messages

    messages, size = total["resampling"] - total["weighing"]
    assert messages == pairs
    assert 0 < size - (8 + 16) * particles < SMALL * messages

    messages, size = total["means"] - total["resampling"]
    assert messages == 2 * round_
    assert 0 < size - 2 * gathered(8 + 2 * 16) < SMALL * messages

    check_quantiles(*total["quantiles"] - total["means"], pipeline, workers)


def level(particles, block=None):
    return smc.Pipeline(Level()).particles(particles, block=block).seed(1).resample_below(1).compile(False)


@attrs.frozen
class Laden(Level):
    """It carries a hundred numbers more, which change nothing else."""

    def initial(self, step):
        return super().initial(step) | {"load": np.zeros((100, 1))}

    def transition(self, x, step):
        return super().transition(x, step) | {"load": x["load"]}


def peak(pipeline):
    tracemalloc.start()
    pipeline.run(Y[:3])
    try:
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


LARGE = level(2**21).compile(True).smoother("fixed-lag", lag=1)


def on_each_rank():
    transport, found = session_of(None).transport, {}
    found["steps"] = counts(transport, level(2**18).executor(MPI()))
    found["fused"] = counts(transport, level(2**18).compile(True).executor(MPI()))
    light = level(2**13, 2**9).executor(MPI())
    laden = smc.Pipeline(Laden()).particles(2**13, block=2**9).seed(1).resample_below(1).compile(False).executor(MPI())
    found["load"] = sum(
        sign * (sent(transport, each.log_likelihood, Y) - sent(transport, each.log_likelihood, Y[:FIRST]))
        for sign, each in ((1, laden), (-1, light))
    )
    for name in ("systematic", "stratified", "deterministic"):
        found[name] = sent(transport, LARGE.resampler(name).executor(MPI()).run, Y[:3])
    winner = singling_out(Winner, 91).particles(2**16).executor(MPI())
    found["one takes all"] = sent(transport, winner.log_likelihood, Y[:2])
    return found | {"peak": peak(LARGE.executor(MPI()))}


def test_four_ranks_send_what_the_model_says_and_none_holds_the_cloud():
    LARGE.run(Y[:2])  # so that the ranks find the kernels compiled
    whole = peak(LARGE)
    ranks = on_ranks(4, on_each_rank)
    check_the_model(level(2**18), [each["steps"] for each in ranks])
    check_the_model_of_fused_steps(level(2**18).compile(True), [each["fused"] for each in ranks])

    def size(name):
        return sum(each[name][1] for each in ranks)

    # Each particle that changes owner goes once, and no other goes.
    particles, pairs = crossings(level(2**13), 4)
    assert 0 <= size("load") - 8 * 100 * particles < 200 * pairs
    assert size("one takes all") < 2**16
    # All that all the ranks send in a run is less than what one would need to complete a single array.
    for name in ("systematic", "stratified", "deterministic"):
        assert size(name) < 8 * LARGE.plan.particles * 3 / 4
    assert max(each["peak"] for each in ranks) < 0.3 * whole


@pytest.mark.parametrize(("compiled", "check"), [(False, check_the_model), (True, check_the_model_of_fused_steps)])
def test_the_model_holds_on_thirty_two_workers(compiled, check):
    pipeline = level(2**17, 2**12).compile(compiled)
    check(
        pipeline,
        on_threads(32, lambda communicator: counts(communicator.transport, pipeline.executor(Member(communicator)))),
    )


def test_a_proposal_that_looks_ahead_sends_each_particle_once():
    def count(communicator):
        light, laden = (
            smc.Pipeline(model).particles(2**13, block=2**9).seed(1).proposal("auxiliary").resample_below(1)
            for model in (Level(), Laden())
        )
        sizes = [
            sent(communicator.transport, each.compile(False).executor(Member(communicator)).log_likelihood, Y)[1]
            for each in (light, laden)
        ]
        return sizes[1] - sizes[0], light

    found = on_threads(4, count)
    particles, _ = crossings(found[0][1].compile(False), 4, first=0)
    assert sum(size for size, _ in found) == pytest.approx(8 * 100 * particles, rel=0.05)


def test_a_compiled_filter_of_very_many_blocks_sends_no_sums_of_each():
    pipeline = level(2**14, 8).compile(True).resample_below(0)
    assert pipeline.plan.blocks == 2048

    def count(communicator):
        run = pipeline.executor(Member(communicator)).log_likelihood
        return sent(communicator.transport, run, Y) - sent(communicator.transport, run, Y[:FIRST])

    for messages, size in on_threads(2, count):
        assert messages == 2 * STEPS
        assert size < SMALL * messages


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 6, 7, 11, 16])
def test_the_collectives_on_any_number_of_workers(size):
    sends = np.random.default_rng(size).random((size, size)) < 0.3

    def talk(communicator):
        rank = communicator.rank
        assert communicator.allgather(rank) == list(range(size))
        assert communicator.reduce(f"{rank},", operator.add) == "".join(f"{each}," for each in range(size))
        assert communicator.prefix(3**rank) == (sum(3**each for each in range(rank)), (3**size - 1) // 2)
        assert communicator.broadcast(rank or "first") == "first"
        assert communicator.sum(np.array([[1, rank]])).tolist() == [[size, sum(range(size))]]
        arrived = communicator.exchange({other: [np.full(2000, rank)] for other in np.flatnonzero(sends[rank])})
        return {sender: set(array) for sender, (array,) in arrived.items()}

    assert on_threads(size, talk) == [{sender: {sender} for sender in np.flatnonzero(column)} for column in sends.T]


def test_arrays_of_any_kind_are_exchanged():
    arrays = [
        np.zeros((2, 0)), np.array(3.5), np.arange(6.0).reshape(2, 3).T, np.array([True, False]),
        np.arange(4, dtype=">i2"), np.array(["a", "bc"]), np.array([None, {}]), np.array(["2020-01-01"], "M8[D]"),
        np.ones(3000, complex),
    ]  # fmt: skip
    for arrived in on_threads(2, lambda communicator: communicator.exchange({0: arrays, 1: arrays})):
        for found, expected in zip([*arrived[0], *arrived[1]], arrays * 2, strict=True):
            np.testing.assert_array_equal(found, expected, strict=True)


def test_a_part_whose_calls_differ_between_workers_is_told_so():
    with pytest.raises(smc.SmcError, match="the same calls of the communicator"):
        on_threads(2, lambda communicator: communicator.prefix(1) if communicator.rank else communicator.allgather(1))


@pytest.mark.parametrize("values", ["spread", "tied", "clustered"])
def test_quantiles_that_need_several_narrowings_are_exact(values):
    from smcframe.engine.summaries.quantiles import quantiles

    rng, total, probabilities = np.random.default_rng(1), 400_000, np.array([0, 0.01, 0.5, 0.5001, 0.9, 1])
    x = {"spread": np.asarray, "tied": functools.partial(np.round, decimals=4), "clustered": np.sort}[values](
        rng.random(total)
    )
    log = np.where(rng.random(total) < 0.3, -np.inf, 0.0)

    def find(communicator):
        share = Share(total, 1000, communicator)
        # So wide a spread puts every value in one bin.
        return quantiles(share.own(x), weigh(share.own(log), share), probabilities, -1.0, 1e6)

    for found in on_threads(5, find):
        np.testing.assert_array_equal(found, np.quantile(x[log == 0], probabilities, method="inverted_cdf"))
