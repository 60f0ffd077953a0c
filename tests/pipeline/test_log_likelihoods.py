"""Many filters at once: each row is the run that it stands for, however the rows are run."""

import dataclasses
import functools
import signal
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Binomial, Categorical, Gamma, Normal, Poisson, Uniform
from smcframe.errors import DataError, OptionError, StorageError, UnknownNameError
from smcframe.storage import Stopped
from support import mpi
from support.judging import DRIVEN_DATA, DRIVEN_Y, Driven
from support.sharing import Route, by_numpy, watch_route
from support.walk import Walk, Y, errors_from, posterior

WALK = smc.Pipeline(Walk()).particles(100).seed(1)
ROWS = {"tau": np.linspace(0.3, 2.0, 12), "sigma": np.linspace(1.5, 0.6, 12)}


@pytest.fixture
def route(monkeypatch: pytest.MonkeyPatch) -> Route:
    return watch_route(monkeypatch)


def assert_as_numpy(pipeline: smc.Pipeline, values: dict[str, Any], y: Any = Y, **data: Any) -> None:
    with warnings.catch_warnings(action="error", category=smc.SmcWarning):
        found = pipeline.log_likelihoods(y, values, **data)
    np.testing.assert_allclose(found, by_numpy(pipeline, y, values, **data), rtol=1e-10)


def test_one_trace_serves_every_row_and_each_is_its_single_run(route: Route) -> None:
    assert_as_numpy(WALK, ROWS)
    assert route == Route(traces=1, shared=12)


@pytest.mark.parametrize(("tau", "sigma"), [(0.6, 1.4), (1.5, 0.8)])
def test_repeated_rows_are_replicates_whose_mean_is_the_exact_likelihood(tau: float, sigma: float) -> None:
    found = WALK.log_likelihoods(Y, {"tau": [1.0] + [tau] * 3000, "sigma": [1.0] + [sigma] * 3000})[1:]
    ratios = np.exp(found - posterior(Y, tau=tau, sigma=sigma)[0])
    assert len(set(found)) == 3000
    assert ratios.std() / np.sqrt(3000) < 0.006
    assert errors_from(ratios, 1.0) < 4


def test_a_row_depends_on_its_values_and_its_stream_alone() -> None:
    whole = WALK.log_likelihoods(Y, ROWS)
    for picks in ([7], [11, 0, 3, 3], list(range(12))[::-1]):
        part = WALK.log_likelihoods(Y, {name: column[picks] for name, column in ROWS.items()}, streams=picks)
        np.testing.assert_array_equal(part, whole[picks])


def test_streams_are_those_of_the_pipelines_own_method() -> None:
    pipeline = WALK.stream("outer")
    found = pipeline.log_likelihoods(Y, {"tau": 0.5}, streams=[4, "a", ("b", 2), np.int64(4)])
    paths = [(4,), ("a",), ("b", 2), (4,)]
    expected = [pipeline.set(tau=0.5).stream(*path).log_likelihood(Y) for path in paths]
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    common = pipeline.log_likelihoods(Y, {"tau": [0.5, 0.9, 0.5]}, streams="a")
    assert common[0] == common[2] == found[1] != common[1]


def test_without_a_seed_the_rows_of_one_call_share_a_fresh_one() -> None:
    first, second = (WALK.seed(None).log_likelihoods(Y, {"tau": [0.5, 0.5]}, streams=0) for _ in range(2))
    assert first[0] == first[1] != second[0]


def test_values_may_be_a_frame_a_range_or_no_rows_at_all() -> None:
    np.testing.assert_array_equal(WALK.log_likelihoods(Y, pd.DataFrame(ROWS)), WALK.log_likelihoods(Y, ROWS))
    assert_as_numpy(WALK, {"tau": range(1, 4)})
    assert_as_numpy(WALK, {"tau": [1, 0.5, np.float32(2)]})
    assert WALK.log_likelihoods(Y, {"tau": []}).shape == (0,)


@pytest.mark.parametrize(
    ("values", "streams", "error", "message"),
    [
        ([0.5, 1.0], None, OptionError, "give values by path"),
        ({"tau": 0.5}, None, OptionError, "hold no list"),
        ({"tau": [0.5, 1.0], "sigma": [1.0]}, None, OptionError, "lengths"),
        ({"tau": [0.5, 1.0]}, [1, 2, 3], OptionError, "lengths"),
        ({"tau": [0.5, 1.0]}, [1, -1], OptionError, "stream"),
        ({"tau": [0.5, 1.0]}, [1, 0.5], OptionError, "stream"),
        ({"tua": [0.5, 1.0]}, None, UnknownNameError, "tau"),
        ({"proposal.drows": [1, 2]}, None, UnknownNameError, "draws"),
        ({3: [0.5, 1.0]}, None, OptionError, "path"),
    ],
)
def test_bad_rows_get_a_clear_error(values: Any, streams: Any, error: type[Exception], message: str) -> None:
    with pytest.raises(error, match=message):
        WALK.log_likelihoods(Y, values, streams=streams)


def test_bad_data_are_an_error_and_not_a_refused_row() -> None:
    with pytest.raises(DataError):
        WALK.log_likelihoods(np.ones((5, 3)), ROWS)


@attrs.frozen
class Counted(smc.Model):
    rate: float = 2.0
    shape: float = 2.0
    chance: float = 0.5
    calm: float = 0.5
    width: float = attrs.field(default=9.0, validator=attrs.validators.lt(100))

    def initial(self, step: smc.Step) -> dict[str, Any]:
        return {"x": Gamma(self.shape, 1.0)}

    def transition(self, x: smc.State, step: smc.Step) -> dict[str, Any]:
        jump = step.draw(Categorical([self.calm, 1 - self.calm]))
        return {"x": 0.1 * step.draw(Binomial(step.draw(Poisson(self.rate)) + jump, self.chance))}

    def observation(self, x: smc.State, step: smc.Step) -> Any:
        return Uniform(x["x"] - self.width, x["x"] + self.width)


def test_refused_rows_are_minus_infinity_with_one_warning_and_spoil_no_others(route: Route) -> None:
    pipeline = smc.Pipeline(Counted()).particles(50).seed(1)
    wrong = [("rate", -1.0), ("shape", -1.0), ("chance", 1.5), ("calm", 1.2), ("width", -1.0), ("width", 200.0)]
    wrong += [("rate", np.nan)]
    changes = [wrong[1], ("rate", 3.0), *wrong, ("width", 0.01), ("rate", 1.0)]
    frame = pd.DataFrame([attrs.asdict(Counted()) | {name: value} for name, value in changes])
    with pytest.warns(smc.SmcWarning, match="in 8 of the 11 rows.* row 0") as caught:
        found = pipeline.log_likelihoods(Y, frame)
    assert len(caught) == 1
    assert np.flatnonzero(found > -np.inf).tolist() == [1, 10]
    np.testing.assert_allclose(found[[1, 10]], -5 * np.log(18))
    assert route.shared == 2


def test_times_covariates_and_gaps_reach_every_row(route: Route) -> None:
    pipeline = smc.Pipeline(Driven()).particles(100).seed(2)
    assert_as_numpy(pipeline, {"phi": [0.8, 0.0, -0.5]}, DRIVEN_Y, **DRIVEN_DATA | {"t0": -2.0})
    assert route == Route(traces=1, shared=3)


def test_the_series_of_a_collection_add_up(route: Route) -> None:
    series = {"b": Y, "a": [0.5, np.nan, -1.0]}
    found = WALK.log_likelihoods(series, {"tau": [0.5, 2.0]})
    plain = WALK.compile(False)
    expected = [
        sum(plain.set(tau=tau).stream(at, "series", name).log_likelihood(y) for name, y in series.items())
        for at, tau in enumerate([0.5, 2.0])
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    assert route == Route(traces=2, shared=4)


@attrs.frozen
class Scaled(smc.Model):
    """A walk whose subclasses say in different ways what its scale is."""

    def initial(self, step: smc.Step) -> dict[str, Any]:
        return {"x": Normal(0, 1)}

    def transition(self, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return {"x": Normal(x["x"], self.scale)}

    def observation(self, x: smc.State, step: smc.Step) -> Any:
        return Normal(x["x"], 1.0)


@attrs.frozen
class Derived(Scaled):
    k: float = 1.0
    scale: float = attrs.field(init=False, default=attrs.Factory(lambda self: float(np.exp(self.k)), takes_self=True))


@attrs.frozen
class Converted(Scaled):
    scale: float = attrs.field(default=1.0, converter=lambda given: abs(float(given)))


@attrs.frozen
class Cached(Scaled):
    k: float = 1.0

    @functools.cached_property
    def scale(self) -> float:
        return 0.5 + self.k


@attrs.frozen(slots=False)
class CachedInADict(Scaled):
    k: float = 1.0

    @functools.cached_property
    def scale(self) -> float:
        return 0.5 + self.k


@attrs.frozen
class InATuple(Scaled):
    k: tuple[float, ...] = (1.0, 0.5)

    @property
    def scale(self) -> float:
        return self.k[0] + self.k[1]


@attrs.frozen
class InAnArray(Scaled):
    k: np.ndarray = attrs.field(factory=lambda: np.array([1.0, 0.5]), eq=False)

    @property
    def scale(self) -> float:
        return (0.5 * self.k).sum()


@attrs.frozen
class Branching(Scaled):
    k: float = 1.0

    @property
    def scale(self) -> float:
        return self.k if self.k > 1 else 0.3


@attrs.frozen
class FinelyCut(Walk):
    @property
    def max_substep(self) -> float:
        return self.tau / 2


PAIRS = [(0.2, 0.3), (1.0, 0.1), (0.4, 2.0)]


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (Derived(), {"k": [-1.0, 0.0, 0.7]}),
        (Converted(), {"scale": [-0.5, 2, 0.7]}),
        (Converted(), {"scale": [1, 2, 3]}),
        (Cached(), {"k": [0.1, 0.0, 2.0]}),
        (CachedInADict(), {"k": [0.1, 0.0, 2.0]}),
        (InATuple(), {"k[1]": [0.1, 0.0, 2.0]}),
        (InATuple(), {"k": PAIRS}),
        (InATuple(), {"k": np.array(PAIRS)}),
        (InAnArray(), {"k[1]": [0.1, 0.0, 2.0]}),
        (InAnArray(), {"k": np.array(PAIRS)}),
        (InAnArray(), {"k": list(np.array(PAIRS))}),
    ],
)
def test_parameters_of_any_form_share_one_filter(model: Scaled, values: dict[str, Any], route: Route) -> None:
    assert model.scale > 0  # which fills any cache
    assert_as_numpy(smc.Pipeline(model).particles(100).seed(1), values)
    assert route == Route(traces=1, shared=3)


@pytest.mark.parametrize(
    ("model", "values"), [(Branching(), {"k": [0.5, 2.0, 1.0]}), (FinelyCut(), {"tau": [0.5, 1.0, 3.0]})]
)
def test_a_parameter_that_decides_what_the_model_does_is_right_in_every_row(model: Any, values: dict[str, Any]) -> None:
    assert_as_numpy(smc.Pipeline(model).particles(100).seed(1), values)


class InSlots(Scaled):
    __slots__ = ("scale",)

    def __init__(self, scale: float) -> None:
        object.__setattr__(self, "scale", scale)


@dataclasses.dataclass(frozen=True, slots=True)
class AsADataclass(smc.Model):
    scale: float
    initial = Scaled.initial
    transition = Scaled.transition
    observation = Scaled.observation


def in_a_closure(scale: float) -> Scaled:
    return type("Enclosed", (Scaled,), {"scale": property(lambda _: scale)})()


@pytest.mark.parametrize("make", [InSlots, AsADataclass, in_a_closure])
def test_a_model_that_a_function_makes_may_hold_its_parameter_anywhere(make: Callable[[float], smc.Model]) -> None:
    def surface(compiled: bool) -> np.ndarray:
        def source(scale: float) -> smc.Pipeline:
            return smc.Pipeline(make(scale)).particles(100).seed(1).compile(compiled)

        return inference.grid_search(source, Y, {"scale": [0.3, 1.0, 3.0]}).surface

    np.testing.assert_allclose(surface(True), surface(False), rtol=1e-10)


def test_a_library_model_by_its_name(route: Route) -> None:
    pipeline = smc.Pipeline("trend").particles(100).seed(1)
    assert_as_numpy(pipeline, {"tau2": [0.1, 1, 3.0], "x0_variance": [1.0, 2.0, 0.5]})
    assert route == Route(traces=1, shared=3)
    assert_as_numpy(pipeline, {"tau2": [0.1, 0.5, 0.2], "order": [1, 2, 1]})


def test_the_options_of_parts_may_differ_by_row() -> None:
    assert_as_numpy(WALK, {"proposal.draws": [1, 3, 1], "tau": [0.5, 0.5, 2.0]})
    assert_as_numpy(WALK.proposal("auxiliary"), {"proposal.floor": [0.05, 0.6]})


def test_a_proposal_that_is_derived_from_the_model_is_derived_for_each_row() -> None:
    assert_as_numpy(WALK.proposal("guided"), {"tau": [0.5, 2.0]})


def test_other_resamplers_and_thresholds_share_a_filter_too(route: Route) -> None:
    assert_as_numpy(WALK.resampler("multinomial").resample_below(1).smoother("fixed-lag"), ROWS)
    assert_as_numpy(WALK.particles(5000).resample_below(0), {"tau": [0.5, 2.0]})
    assert route == Route(traces=2, shared=14)


BOUNDS = {"tau": (0.1, 5.0)}
CALLS = {
    "replicate": lambda y: inference.replicate(WALK, y, 40),
    "grid_search": lambda y: inference.grid_search(WALK, y, ROWS),
    "maximize": lambda y: inference.maximize(WALK, y, BOUNDS, exact=False, starts=1),
    "profile": lambda y: inference.profile(WALK, y, BOUNDS, "tau", np.linspace(0.4, 2, 8), exact=False, starts=1),
    "pmmh": lambda y: inference.pmmh(WALK, y, {"tau": Uniform(0.1, 5.0)}, draws=40, chains=1, warmup=20),
}


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
@pytest.mark.parametrize("call", CALLS)
def test_the_calls_of_inference_share_one_filter(call: str, route: Route) -> None:
    CALLS[call](smc.simulate(Walk(), 30, seed=1).observations)
    assert route.traces <= 3  # a fit then probes other data, to see whether there is a maximum
    assert route.shared >= 40


def with_a_refused_row(executor: str, options: dict[str, int]) -> list[float]:
    values = {"tau": [*np.linspace(0.3, 2.0, 40), -1.0]}
    return WALK.executor(executor, **options).log_likelihoods(Y, values).tolist()


@pytest.mark.filterwarnings("ignore:The model refused")
def test_threads_processes_and_ranks_give_identical_rows() -> None:
    expected = with_a_refused_row("serial", {})
    assert with_a_refused_row("threads", {"workers": 3}) == expected
    assert with_a_refused_row("multiprocessing", {"workers": 2}) == expected
    assert mpi.on_ranks(2, with_a_refused_row, "mpi", {}) == [expected] * 2


@attrs.frozen
class Signalling:
    """An observer that raises a signal once so many rows are done."""

    number: int
    after: int

    def smcframe_tasks(self, call: str, done: int, total: int) -> None:
        if done == self.after:
            signal.raise_signal(self.number)


def test_a_stopped_call_resumes_with_the_rows_that_are_left(tmp_path: Path, route: Route) -> None:
    saved = WALK.checkpoint(tmp_path, every=2)
    with pytest.raises(Stopped):
        saved.observe(Signalling(signal.SIGTERM, 4)).log_likelihoods(Y, ROWS)
    assert route.shared == 4
    found = saved.log_likelihoods(Y, ROWS)
    assert route.shared == 12
    np.testing.assert_array_equal(found, WALK.log_likelihoods(Y, ROWS))
    for other in ({"values": ROWS | {"sigma": 1.0}}, {"values": ROWS, "streams": 0}):
        with pytest.raises(StorageError, match="values"):
            saved.log_likelihoods(Y, **other)


def test_a_resumed_call_still_warns_of_its_refused_rows(tmp_path: Path) -> None:
    for _ in range(2):
        with pytest.warns(smc.SmcWarning, match="1 of the 2 rows"):
            found = WALK.checkpoint(tmp_path).log_likelihoods(Y, {"tau": [1.0, -1.0]})
        assert found[1] == -np.inf


@pytest.mark.parametrize("workers", [0, 2])
def test_ctrl_c_ends_a_call_long_before_its_last_row(workers: int, route: Route) -> None:
    pipeline = WALK.particles(4000).executor("threads", workers=workers) if workers else WALK.particles(4000)
    expected = pipeline.log_likelihoods(Y, ROWS)
    ended = threading.Event()

    def interrupt() -> None:
        while route.shared <= 12 and not ended.wait(0.005):
            pass
        if not ended.is_set():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            pipeline.log_likelihoods(np.zeros(500), {"tau": np.linspace(0.5, 1, 3000)})
    finally:
        ended.set()
        signal.signal(signal.SIGINT, before)
    assert route.shared < 1500
    np.testing.assert_array_equal(pipeline.log_likelihoods(Y, ROWS), expected)
