"""What an outside author writes from docs/plugins.md alone passes the kit."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
import pytest

import smcframe as smc
from smcframe import parts, testing

GUIDE = (Path(__file__).parents[2] / "docs" / "plugins.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def written():
    """The guide's classes. It checks the others itself."""
    names = {"__name__": __name__}
    for block in re.findall(r"^```python\n(.*?)^```", GUIDE.partition("## An observer")[0], re.MULTILINE | re.DOTALL):
        exec(block, names)
    return names


@pytest.mark.parametrize(("name", "model"), [("Pulled", "trend"), ("Peak", "trend"), ("AllAtOnce", None)])
def test_the_guides_further_parts_conform(written, name, model):
    assert "workers" in testing.check(written[name](), model=model).passed


class AtABarrier(parts.Communicator):
    def __init__(self, rank, board, barrier):
        self.rank = rank
        self.size = len(board)
        self.board = board
        self.barrier = barrier

    def allgather(self, value):
        self.board[self.rank] = value
        self.barrier.wait()
        values = list(self.board)
        self.barrier.wait()
        return values

    def exchange(self, outgoing, senders=None):
        return {rank: sent[self.rank] for rank, sent in enumerate(self.allgather(outgoing)) if self.rank in sent}


class OnThreads(parts.Team):
    def __init__(self, size):
        board = [None] * size
        barrier = threading.Barrier(size, timeout=120)
        super().__init__(AtABarrier(0, board, barrier))
        self.others = [parts.Team(AtABarrier(rank, board, barrier)) for rank in range(1, size)]

    def everywhere(self, name, *arguments):
        with ThreadPoolExecutor(len(self.others)) as pool:
            futures = [pool.submit(getattr(each, name), *arguments) for each in self.others]
            value = getattr(super(), name)(*arguments)
        for each in futures:
            each.result()
        return value

    def start(self, factory, *arguments):
        self.everywhere("start", factory, *arguments)

    def call(self, method, *arguments):
        return self.everywhere("call", method, *arguments)

    def close(self):
        self.everywhere("close")


@attrs.frozen
class Splitting(smc.Executor):
    def map(self, function, items):
        return [task.run().result() for task in parts.tasks(function, items)]

    def team(self, most):
        return OnThreads(min(most, 3)) if most > 1 else parts.Team()


@pytest.mark.parametrize("compiled", [False, True])
def test_a_team_that_follows_the_guide_changes_no_number(compiled):
    assert "bits" in testing.check(Splitting()).passed
    pipeline = smc.Pipeline("trend").particles(300, block=50).seed(1).compile(compiled).smoother("stored-path")
    found, expected = (each.run([1.0, 0.4, 2.1, 3.0]) for each in (pipeline.executor(Splitting()), pipeline))
    assert found.smoothed.mean("level").tolist() == expected.smoothed.mean("level").tolist()
