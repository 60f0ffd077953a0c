"""Many filters share a launch, a group of threads for each, and give the CPU's likelihoods."""

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.backends.cuda.loop_codegen import Job
from smcframe.distributions import Normal, Uniform
from smcframe.support.workers import local_number
from support import cards, mpi
from support.walk import Walk

pytestmark = pytest.mark.filterwarnings("error:The GPU could not", "ignore:(?!The GPU):smcframe.SmcWarning")
Y = np.array([0.4, 1.9, np.nan, 4.0, 1.1])
WALK = smc.Pipeline(Walk()).particles(150).seed(4)


@attrs.frozen
class Bent(Walk):
    def observation(self, x, step):
        return Normal(x["x"] + 0.1 * np.abs(x["x"]), self.sigma)


@attrs.frozen
class Stepped(Bent):
    max_substep = 0.5


@pytest.fixture
def widths(card, monkeypatch):
    """How many filters each launch has had."""
    found, launch = [], card.launch

    def noting(*told):
        found.append(int(told[3][list(Job.kinds).index("filters")]))
        launch(*told)

    monkeypatch.setattr(card, "launch", noting)
    return found


def test_each_row_has_the_likelihood_of_its_own_run(widths):
    values = {"tau": np.linspace(0.5, 2, 7), "sigma": np.linspace(2, 0.3, 7)}
    found = WALK.device("cuda").log_likelihoods(Y, values)
    assert max(widths) == 7
    np.testing.assert_array_equal(found, WALK.log_likelihoods(Y, values))
    assert found[6] == WALK.device("cuda").set(tau=2.0, sigma=0.3).stream(6).log_likelihood(Y)


@pytest.mark.parametrize("options", [{"blocks": 4, "shared_words": 20}, {"blocks": 6}], ids=["in turns", "in groups"])
def test_filters_outside_shared_memory(monkeypatch, options):
    host = cards.use_host(monkeypatch, **options)
    values = {"tau": np.linspace(0.5, 2, 9 if "shared_words" in options else 2)}
    np.testing.assert_array_equal(WALK.device("cuda").log_likelihoods(Y, values), WALK.log_likelihoods(Y, values))
    assert host.launches[-1] == (options["blocks"], 16, "shared_words" not in options)


def test_a_row_that_fails_spoils_no_other(card):
    values = {"tau": [1.0, -1.0, 1.2, 0.9], "sigma": [1.0, 1.0, 1e-200, 0.8]}
    with pytest.warns(smc.SmcWarning, match="1 of the 4 rows"):
        found = WALK.device("cuda").log_likelihoods(Y, values)
    assert np.isfinite(found).tolist() == [True, False, False, True]
    np.testing.assert_array_equal(found, WALK.log_likelihoods(Y, values))


@pytest.mark.parametrize(
    ("call", "width"),
    [
        (lambda each: inference.replicate(each, Y, n=5).log_likelihoods, 5),
        (lambda each: inference.grid_search(each, Y, {"tau": [0.5, 1.0, 2.0]}).to_frame(), 3),
        (lambda each: inference.pmmh(each, Y, {"tau": Uniform(0.1, 3)}, draws=4, warmup=3, chains=3).draws["tau"], 3),
    ],
    ids=["replicate", "grid_search", "pmmh"],
)
def test_inference_runs_its_filters_side_by_side(widths, call, width):
    pipeline = smc.Pipeline(Bent()).particles(100).seed(1)
    np.testing.assert_array_equal(call(pipeline.device("cuda")), call(pipeline))
    assert max(widths) >= width


def test_what_the_host_adds_afterwards_is_that_of_a_run_on_the_cpu(card):
    def afterwards(pipeline):
        posterior = inference.pmmh(pipeline, Y, {"tau": Uniform(0.1, 3)}, draws=4, warmup=3, chains=2)
        return [*posterior.trajectories(2)["x"], pipeline.run(Y).predictions().mean()]

    pipeline = smc.Pipeline(Bent()).particles(100).seed(1)
    np.testing.assert_array_equal(afterwards(pipeline.device("cuda")), afterwards(pipeline))


@pytest.mark.parametrize("model", [Bent(), Stepped()], ids=["whole steps", "sub-steps"])
def test_the_starts_of_iterated_filtering_share_each_launch(widths, model):
    def fit(pipeline):
        method, starts = inference.IteratedFiltering(iterations=2), [{"tau": each} for each in (0.4, 1.0, 2.0)]
        return inference.maximize(pipeline, Y, {"tau": (0.1, 3)}, method=method, start=starts)

    pipeline = smc.Pipeline(model).particles(100).seed(1)
    found, expected = fit(pipeline.device("cuda")), fit(pipeline)
    assert (found.parameters, found.log_likelihood) == (expected.parameters, expected.log_likelihood)
    assert widths.count(3) >= 2 * (len(Y) if isinstance(model, Stepped) else 1)


def test_threads_take_turns_on_a_card_and_never_split_a_filter(card):
    pipeline, values = WALK.particles(150, block=16), {"tau": np.linspace(0.5, 2, 4)}
    shared = pipeline.device("cuda").executor("threads", workers=2)
    np.testing.assert_array_equal(shared.log_likelihoods(Y, values), pipeline.log_likelihoods(Y, values))
    assert shared.executor("multiprocessing", workers=2).log_likelihood(Y) == pipeline.log_likelihood(Y)


def numbers_of_workers(executor, options):
    workers = smc.Pipeline(Walk()).executor(executor, **options).workers
    found = [value for _, value in workers.as_completed(lambda _: local_number(), range(2))]
    return local_number(), sorted(found)


def test_the_workers_of_a_machine_have_numbers_of_their_own_for_its_cards():
    assert numbers_of_workers("multiprocessing", {"workers": 2}) == (0, [0, 1])
    assert [own for own, _ in mpi.on_ranks(2, numbers_of_workers, "mpi", {})] == [0, 1]
