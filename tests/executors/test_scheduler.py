"""Which rank is given which task, whatever the order in which they finish or hand one back."""

import types

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smcframe.executors.mpi.scheduler import TaskScheduler


@given(st.integers(0, 40), st.integers(1, 6), st.integers(1, 2), st.randoms(use_true_random=False))
def test_each_task_is_done_once_and_no_group_is_idle_while_one_waits(count, groups, size, random):
    held, done = {first: [] for first in range(0, groups * size, size)}, []
    scheduler = TaskScheduler(count, groups * size, size, lambda first, position: held[first].append(position))
    while scheduler.left:
        waiting = count - len(done) - sum(map(len, held.values()))
        assert all(held.values()) or not waiting
        assert all(len(each) <= (2 if first and size == 1 else 1) for first, each in held.items())
        assert 0 < scheduler.patience() <= 0.02
        first = random.choice([first for first, each in held.items() if each])
        assert scheduler.running(first) == held[first][0]
        if len(held[first]) == 2 and random.random() < 0.5:
            scheduler.take_back(first, held[first].pop())
            assert len(held[first]) == 1
        else:
            done.append(held[first].pop(0))
            scheduler.finish(first)
    assert sorted(done) == list(range(count))


@pytest.mark.parametrize(
    ("count", "seconds", "spare"), [(50, 0.01, True), (7, 0.01, True), (6, 0.01, False), (50, 1, False)]
)
def test_a_spare_follows_a_short_task_while_there_are_enough_for_all(monkeypatch, count, seconds, spare):
    ranks, clock = [], types.SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr("smcframe.executors.mpi.scheduler.time", clock)
    scheduler = TaskScheduler(count, 3, 1, lambda first, _: ranks.append(first))
    clock.monotonic = lambda: seconds
    scheduler.finish(1)
    assert ranks == [0, 1, 2, 1] + [1] * spare
