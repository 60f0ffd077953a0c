"""However a run is cut up, it gives the bits of an unbroken one."""

import datetime
import itertools

import attrs
import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe.distributions import Normal, Poisson, Uniform
from smcframe.errors import ImpossibleObservationError, OptionError
from smcframe.smoothers import initialize_filter
from smcframe.storage import Checkpoint, Stopped
from support.saving import LONG, At, Pair, TwoWay, contents, same_result, small, stop
from support.walk import Walk, Y, same_bits

pytestmark = pytest.mark.filterwarnings("error::smcframe.SmcWarning", "ignore:The (stored paths|constant) .*collapsed")

SMOOTHERS = {
    "stored-path": {},
    "fixed-lag": {"lag": 3},
    "fixed-point": {"at": 2},
    "two-filter": {"subsample": 4},
    "backward-equation": {},
    "backward-simulation": {"trajectories": 20},
}


@attrs.frozen
class Demanding(smc.Model):
    """Vector and integer components, sub-steps, both pasts, a covariate, named columns and outside noise."""

    max_substep = 0.6
    accumulators = ("count",)

    def initial(self, step):
        return {"v": Normal(np.zeros((2, 1)), 1), "count": 0, "a/b": 0.0}

    def transition(self, x, step):
        return {
            "v": Normal(0.9 * x["v"] + 0.1 * step.previous_y["b"] + step.covariates["u"], 0.5),
            "count": x["count"] + step.draw(Poisson(step.dt)),
            "a/b": step.rng.normal(size=step.size),
        }

    def observation(self, x, step):
        return {"b": Normal(x["v"][0] - 0.5 * step.previous["v"][1], 1), "a": Normal(0.1 * x["count"], 2)}

    def derived(self, x, step):
        return {"same": x["a/b"]}


def step_by_step(pipeline, folder, y, **data):
    """Stops after every step, forward and back. Gives the result, and where it stopped."""
    watcher = At()
    pipeline = pipeline.checkpoint(folder, budget=0).observe(watcher)
    for stops in range(2 * len(pd.DataFrame(y)) + 2):
        try:
            result = pipeline.run(y, **data)
        except Stopped:
            continue
        assert len(watcher.seen) == len(set(watcher.seen)) == stops
        return result, watcher.seen
    pytest.fail("it makes no progress")


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_every_smoother_resumes_at_every_step_of_both_passes(smoother, tmp_path):
    pipeline = small().smoother(smoother, **SMOOTHERS[smoother]).keep(2).summaries(covariance=True, residuals=True)
    y = [1.0, 0.0, np.nan, 2.5, 3.0]
    expected = pipeline.run(y)
    result, seen = step_by_step(pipeline, tmp_path, y)
    assert ("smoother", 5) in seen
    same_result(result, expected)
    same_result(smc.load(tmp_path), expected)


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_longer_data_carry_on_and_smoothed_rows_are_made_again(smoother, tmp_path):
    pipeline, watcher = small().smoother(smoother, **SMOOTHERS[smoother]), At()
    saved = pipeline.checkpoint(tmp_path)
    stop(saved, LONG[:7], 7, "smoother")  # the new data undo this pass
    same_result(saved.run(LONG[:17]), pipeline.run(LONG[:17]))
    same_result(saved.observe(watcher).run(LONG[:20]), pipeline.run(LONG[:20]))
    assert [t for stage, t in watcher.seen if stage == "filter"] == [18, 19, 20]


@pytest.mark.parametrize("smoother", ["fixed-lag", "backward-simulation"])
@pytest.mark.parametrize(
    ("proposal", "options"),
    [("system-noise", {"draws": 2}), ("genetic", {"bounds": (-8, 8)}), ("guided", {}), ("auxiliary", {}),
     ("rao-blackwell", {"linear": ["x"]})],
)  # fmt: skip
def test_every_proposal_resumes(proposal, options, smoother, tmp_path):
    pipeline = small(Pair() if proposal == "rao-blackwell" else None).proposal(proposal, **options)
    pipeline = pipeline.smoother(smoother, **SMOOTHERS[smoother]).keep(1)
    saved = pipeline.checkpoint(tmp_path, history=True)
    try:
        expected = pipeline.run(Y)
    except smc.errors.UnsupportedError:
        with pytest.raises(smc.errors.UnsupportedError):
            saved.run(Y)
        assert smoother == "backward-simulation"
        return
    stop(saved, Y, 2)
    stop(saved, Y, 4, "smoother")
    same_result(saved.run(Y), expected)
    same_result(smc.load(tmp_path), expected)


@pytest.mark.parametrize(
    "model",
    [
        smc.SelfOrganizing(Walk(), tau=smc.Unknown(Uniform(-1, 0.5), transform="log10", walk=0.05)),
        smc.Switching(Walk(), s=smc.Switch({"calm": {"sigma": 0.5}, "wild": {"sigma": smc.Unknown(Uniform(1, 3))}})),
    ],
    ids=["self-organizing", "switching"],
)
def test_wrapped_models_resume(model, tmp_path):
    pipeline = small(model).smoother("fixed-lag", lag=2).resampler("residual")
    same_result(step_by_step(pipeline, tmp_path, Y)[0], pipeline.run(Y))


def test_a_model_that_uses_every_feature_resumes(tmp_path):
    dates = pd.DatetimeIndex(["2020-01-01", "2020-02-01", "2020-03-01", "2020-05-01", "2020-06-01"], tz="Asia/Tokyo")
    y = pd.DataFrame({"a": [1, np.nan, np.nan, 2, 0], "b": [0, 1, np.nan, np.nan, 1]}, dates)
    data = {"covariates": {"u": [0, 1, 0, -1, 0]}}
    pipeline = small(Demanding()).smoother("fixed-lag", lag=2).summaries(density=["a/b"])
    result, _ = step_by_step(pipeline, tmp_path, y, **data)
    same_result(result, pipeline.run(y, **data))
    pd.testing.assert_index_equal(smc.load(tmp_path).index, dates)


def test_stop_at_2_and_at_4_then_finish_on_other_workers_and_another_interval(tmp_path):
    pipeline = small(Walk()).compile().smoother("backward-simulation")
    stop(pipeline.checkpoint(tmp_path), Y, 2)
    stop(pipeline.checkpoint(tmp_path, every=3).executor("multiprocessing", workers=3), Y, 4)
    stop(pipeline.checkpoint(tmp_path, every="1h").executor("multiprocessing", workers=2), Y, 3, "smoother")
    result = pipeline.checkpoint(tmp_path, every=1).executor("threads", workers=2).run(Y)
    assert result.compiled
    same_result(result, pipeline.run(Y))


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_every_smoothers_memory_is_cut_anew_for_other_workers(smoother, tmp_path):
    pipeline = small().smoother(smoother, **SMOOTHERS[smoother]).resample_below(0.9)
    saved = pipeline.checkpoint(tmp_path)
    stop(saved.executor("multiprocessing", workers=3), Y, 4)
    stop(saved.executor("multiprocessing", workers=2), Y, 5, "smoother")
    same_result(saved.executor("multiprocessing", workers=3).run(Y), pipeline.run(Y))


@pytest.mark.parametrize("smoother", ["fixed-lag", "two-filter"])
def test_a_finished_run_takes_no_step_and_writes_nothing(smoother, tmp_path):
    pipeline, watcher = small().smoother(smoother).checkpoint(tmp_path), At()
    first, written = pipeline.run(Y), contents(tmp_path)
    same_result(pipeline.observe(watcher).run(Y), first)
    assert watcher.seen == []
    assert contents(tmp_path) == written


def test_an_unset_seed_adopts_the_stored_one(tmp_path):
    pipeline = small().seed(None).checkpoint(tmp_path)
    stop(pipeline, Y, 2)
    seed = smc.load(tmp_path).seed
    result = pipeline.run(Y)
    same_result(result, small().seed(seed).run(Y))
    assert result.seed == seed
    assert pipeline.log_likelihood(Y) == result.log_likelihood


@pytest.mark.parametrize("compiled", [True, False])
def test_a_likelihood_alone_resumes(compiled, tmp_path):
    pipeline = small(Walk()).compile(compiled)
    for _ in range(2):
        with pytest.raises(Stopped):
            pipeline.checkpoint(tmp_path, budget=0).log_likelihood(LONG)
    for steps in (11, 11, 24):
        assert pipeline.checkpoint(tmp_path, every=5).log_likelihood(LONG[:steps]) == pipeline.log_likelihood(
            LONG[:steps]
        )
    with pytest.raises(smc.SmcError, match="log-likelihood alone"):
        smc.load(tmp_path)


def test_an_impossible_observation_can_be_mended(tmp_path):
    @attrs.frozen
    class Boxed(Walk):
        def observation(self, x, step):
            return Uniform(x["x"] - 3, x["x"] + 3)

    pipeline = small(Boxed()).smoother("fixed-lag", lag=2)
    with pytest.raises(ImpossibleObservationError):
        pipeline.checkpoint(tmp_path).run([1, 0, 1000, 1, 3])
    assert len(smc.load(tmp_path)) == 2
    same_result(pipeline.checkpoint(tmp_path).run(Y), pipeline.run(Y))


def test_both_runs_of_an_initialized_filter_are_saved(tmp_path):
    watcher = At()
    expected = initialize_filter(small(), Y)
    same_bits(initialize_filter(small().checkpoint(tmp_path), Y), expected)
    same_bits(initialize_filter(small().checkpoint(tmp_path).observe(watcher), Y), expected)
    assert watcher.seen == []


def steps_saved(pipeline, folder, y):
    found = set()

    class Reader:
        def smcframe_step(self, progress):
            if any(folder.glob("checkpoint-*.h5")):
                found.add(len(smc.load(folder)))

    pipeline.observe(Reader()).run(y)
    return sorted(found | {len(smc.load(folder))})


@pytest.mark.parametrize(("every", "expected"), [(2, [2, 4, 5]), ("0s", [1, 2, 3, 4, 5]), ("1h", [5])])
def test_it_saves_by_steps_or_by_time_and_at_the_end(every, expected, tmp_path):
    assert steps_saved(small().checkpoint(tmp_path, every=every), tmp_path, Y) == expected


def test_by_default_it_saves_every_minute(tmp_path, monkeypatch):
    clock = [0.0]

    class Slow(TwoWay):
        def observation(self, x, step):
            clock[0] = max(clock[0], 25.0 * step.t) if step.size == 64 else clock[0]
            return super().observation(x, step)

    monkeypatch.setattr("smcframe.pipeline.checkpoint.checkpointer.time.monotonic", lambda: clock[0])
    assert steps_saved(small(Slow()).checkpoint(tmp_path), tmp_path, LONG[:8]) == [3, 6, 8]


def test_only_superseded_checkpoints_are_deleted(tmp_path):
    (tmp_path / "shards").mkdir()
    others = [tmp_path / name for name in ("notes.txt", "result.h5", "checkpoint-old.h5", "shards/mine.h5")]
    for path in [*others, tmp_path / "checkpoint-000001.h5.0123abcd.partial"]:
        path.write_text("kept")
    small().checkpoint(tmp_path, every=1).run(Y)
    assert all(path.read_text() == "kept" for path in others)
    ours = sorted(path.name[:12] for path in tmp_path.rglob("*.h5*") if path not in others)
    assert ours == ["checkpoint-0", "checkpoint-0", "shard-000005", "shard-000006"]


@pytest.mark.parametrize(
    ("given", "seconds"),
    [("30s", 30), ("5 mins", 300), ("1h30m", 5400), ("250ms", 0.25), ("1.5 Days", 129_600),
     (datetime.timedelta(hours=2), 7200)],
)  # fmt: skip
def test_times_are_read_as_people_write_them(given, seconds):
    options = Checkpoint("folder", every=given, budget=given)
    assert options.every.total_seconds() == options.budget.total_seconds() == seconds


@pytest.mark.parametrize(
    "options",
    [*({"every": each} for each in (0, -1, 0.5, True, "5", "5 items", "1mo", "")), {"budget": -1},
     {"budget": float("nan")}, {"history": "no"}, {"thin": 2}, {"history": True, "components": []}, {"evry": 1}],
    ids=str,
)  # fmt: skip
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(OptionError, match=list(options)[-1]):
        small().checkpoint("folder", **options)


def test_any_name_has_a_folder_of_its_own(tmp_path):
    names = ["a", "A", "../a", "a/b", "a-b", "", ".", 1, "1", ("a", 1), "é", "x" * 500]
    folders = [Checkpoint(tmp_path).within(name).folder for name in names]
    assert all(folder.resolve().parent == tmp_path.resolve() / "parts" for folder in folders)
    assert all(a.name.lower() != b.name.lower() for a, b in itertools.combinations(folders, 2))
