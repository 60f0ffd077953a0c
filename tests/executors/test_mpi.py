"""The limits of MPI libraries, and what launchers tell their ranks."""

import numpy as np

from support.mpi import on_ranks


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
        link = library.RankLink(Limited(MPI.COMM_WORLD), 0, 0.0)
        link.send(1 - link.rank, ("text" * 9000, np.arange(9000), np.arange(9000)[::2]))
        received = link.receive(1 - link.rank)
        link.flush()
        return received

    for received in on_ranks(2, exchange):
        np.testing.assert_equal(received, ("text" * 9000, np.arange(9000), np.arange(9000)[::2]))
