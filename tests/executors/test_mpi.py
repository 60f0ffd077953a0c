"""The limits of MPI libraries, and what launchers tell their ranks."""

import contextlib
import gc
import threading

import numpy as np
import pytest

import smcframe as smc
from smcframe.errors import OptionError
from smcframe.executors.mpi.library import launched
from support.mpi import on_ranks
from support.parallel import DATA, Level


def test_no_message_is_longer_than_the_librarys_count_allows():
    """The limit is scaled down from 2 GiB. Neither text nor a strided array is a buffer of its own."""

    def exchange():
        from mpi4py import MPI

        from smcframe.executors.mpi import library

        class Limited(MPI.Intracomm):
            def Isend(self, message, *arguments):
                assert len(message) < 20_000
                return super().Isend(message, *arguments)

        library._PIECE = 10_000
        transport = library.MpiTransport(Limited(MPI.COMM_WORLD), 0, 0.0)
        transport.send(1 - transport.rank, ("text" * 9000, np.arange(9000), np.arange(9000)[::2]))
        received = transport.receive(1 - transport.rank)
        transport.flush()
        return received

    for received in on_ranks(2, exchange):
        np.testing.assert_equal(received, ("text" * 9000, np.arange(9000), np.arange(9000)[::2]))


def _spare_communicators():
    """How many more MPI can make, up to 4,096."""
    from mpi4py import MPI

    made = []
    with contextlib.suppress(MPI.Exception):
        while len(made) < 4096:
            made.append(MPI.COMM_SELF.Dup())
    for each in made:
        each.Free()
    return len(made)


def test_communicators_are_freed_with_the_users_but_not_while_a_result_needs_them():
    def work():
        from mpi4py import MPI

        plain, before = smc.Pipeline(Level()).particles(100, block=10).seed(1).compile(False), _spare_communicators()
        for count in range(10):
            comm = MPI.COMM_WORLD.Dup()
            pipeline = plain.executor("mpi", communicator=comm, ranks_per_task=2)
            result = pipeline.run(DATA)
            if count == 0 and comm.rank == 1:
                kept = result
            with pytest.raises(ZeroDivisionError):
                pipeline.workers.map(lambda n: 1 / n, [0])
            assert pipeline.workers.map(abs, [-1, -2]) == [1, 2]
            comm.Free()
            gc.collect(1)
        with pytest.raises(OptionError, match="has been freed"):
            pipeline.run(DATA)
        if MPI.COMM_WORLD.rank == 1:
            np.testing.assert_array_equal(kept.particles()["x"], plain.run(DATA).particles()["x"])
        return before - _spare_communicators(), threading.active_count()

    for held, threads in on_ranks(2, work):
        assert held < 20  # each round makes five
        assert threads < 8


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ({"SLURM_STEP_NUM_TASKS": "4"}, 4),
        ({"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "1"}, 1),
        ({"SLURM_STEP_NUM_TASKS": "1", "PMI_SIZE": "8"}, 8),
        ({"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "4", "OMPI_COMM_WORLD_SIZE": "1"}, 1),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40123"}, 1),
        ({"PMI_SIZE": ""}, 1),
    ],
)
def test_the_innermost_launcher_says_how_many_ranks_there_are(variables, ranks, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert launched() == ranks
