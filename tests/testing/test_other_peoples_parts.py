"""Correct parts that the kit knows nothing of raise no alarm."""

import dataclasses
import functools
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest
from scipy import special

import smcframe as smc
from smcframe import parts, testing
from smcframe.distributions import Binomial, Distribution, Normal, Poisson
from smcframe.errors import OptionError, UnsupportedError
from smcframe.executors import MPI
from smcframe.resamplers import Deterministic
from smcframe.smoothers import FixedLag
from support.mpi import on_ranks
from support.walk import Walk, Y, same_bits


@attrs.frozen
class MyResampler(smc.Resampler):
    def ancestors(self, weights, size, rng):
        return rng.choice(len(weights), size, p=weights)


@dataclasses.dataclass(frozen=True)
class Shuffled(smc.Resampler):
    rounds: int = 1

    def ancestors(self, weights, size, rng):
        return list(rng.permutation(np.repeat(np.arange(len(weights)), rng.multinomial(size, weights))))


@attrs.frozen
class Toward(smc.Proposal):
    """For `Walk` alone: a normal between the last state and the observation."""

    _density: object = parts.derived_field()

    def prepare(self, context):
        if not isinstance(context.dynamics.model, Walk):
            raise UnsupportedError("Toward is for Walk.")
        return parts.holding(self, _density=parts.transition_density(context))

    def move(self, x, moment, batch, context):
        guess = Normal((x["x"] + moment.y[0]) / 2 if moment.present else x["x"], 1.1)
        new = {"x": guess.sample(batch.noise("toward", moment.t))}
        ratio = self._density(new, x, moment) - guess.log_prob(new["x"])
        return new, ratio + context.dynamics.log_likelihood(new, moment, batch)


@attrs.frozen
class Genealogy(smc.Smoother):
    """Goes back through the history."""

    needs_history = follows_ancestry = True

    def turn(self, memory, cloud, context):
        return {("numbers",): context.share.own(np.arange(context.share.total))}

    def backward(self, memory, t, cloud, context):
        past, lineage = context.history.cloud(t, context.share), parts.Lineage.of(memory["numbers",], context.share)
        sample = context.sample(lineage.take(past.arrays), cloud.weights, context.series.moment(t))
        return lineage.take({("numbers",): past.lineage.ancestors}) if past.lineage else memory, parts.Estimate(
            t, sample
        )


@attrs.frozen
class Pool(smc.Executor):
    def map(self, function, items):
        with ThreadPoolExecutor(3) as pool:
            return [each.result() for each in pool.map(parts.Task.run, parts.tasks(function, items))]


@attrs.frozen
class Bell(Distribution):
    loc: object
    scale: float = 1.0

    def log_prob(self, value):
        return -0.5 * ((value - self.loc) / self.scale) ** 2 - np.log(self.scale * np.sqrt(2 * np.pi))


class Exponential(Distribution):
    """Never sees a negative value, so it does not guard against one."""

    def __init__(self, mean):
        self.mean = mean

    def log_prob(self, value):
        return -np.log(self.mean) - value / self.mean


@attrs.frozen
class Counts(Distribution):
    """Takes one value at a time, and does not say that it is discrete."""

    rate: object

    def log_prob(self, value):
        return value * np.log(self.rate) - self.rate - math.lgamma(value + 1)


@attrs.frozen
class Tobit(Distribution):
    loc: float

    def log_prob(self, value):
        return special.log_ndtr(-self.loc) if value <= 0 else Bell(self.loc).log_prob(value)


class Pair(Distribution):
    def log_prob(self, value):
        return Bell(0.0).log_prob(value[0]) + Bell(value[0]).log_prob(value[1])


@attrs.frozen
class Ratings(Distribution):
    chances: tuple
    discrete = True

    def log_prob(self, value):
        return math.log(self.chances[int(value)])


class Dice(Distribution):
    discrete = True

    def sample(self, noise):
        return np.ceil(6 * noise.uniform())


@attrs.frozen
class Table(Distribution):
    chances: np.ndarray
    discrete = True

    def log_prob(self, value):
        return np.log(self.chances[np.asarray(value, int)])

    def sample(self, noise):
        return 1.0 * np.searchsorted(np.cumsum(self.chances), noise.uniform())


@attrs.frozen
class Shop(smc.Model):
    tau: float = 0.2
    effect: float = -0.2
    max_substep: float = 0.5

    def initial(self, step):
        return {"level": Normal(1, 0.5)}

    def transition(self, x, step):
        return {"level": Normal(x["level"], self.tau * np.sqrt(step.dt))}

    def observation(self, x, step):
        return {
            "visits": Poisson(np.exp(x["level"] + self.effect * step.covariates["rain"])),
            "sales": Binomial(step.covariates["it's on offer"], special.expit(x["level"])),
            "indices": Normal(smc.stack([x["level"], -x["level"]]), 1.0),
        }


@attrs.frozen
class Unsimulable(Walk):
    def observation(self, x, step):
        return {"count": Counts(np.exp(x["x"] / 4)), "wait": Exponential(self.sigma + x["x"] ** 2)}


@attrs.frozen(slots=False)
class Simulated(Walk):
    @functools.cached_property
    def spread(self):
        return 2 * self.tau

    def transition(self, x, step):
        return {"x": step.rng.normal(x["x"], self.spread)}


@pytest.mark.parametrize("part", [MyResampler(), Shuffled(), Genealogy(), Pool()], ids=repr)
def test_a_short_part_passes_every_check(part):
    report = testing.check(part)
    assert report.passed == tuple(each.name for each in testing.checks(part))


def test_a_part_for_one_model_asks_for_it_and_is_then_held_to_the_plain_filter():
    with pytest.raises(testing.ConformanceError, match=r"Toward is for Walk.*pass model="):
        testing.check(Toward())
    assert {"unbiased", "converges"} <= {*testing.check(Toward(), model=Walk(), y=Y).passed}


def test_a_part_can_be_checked_on_a_model_with_covariates_and_counts():
    assert "converges" in testing.check(FixedLag(2), model=Shop(), times=[1, 2, 2.5, 4], particles=300).passed


@pytest.mark.parametrize("model", [Shop(), Unsimulable(), Simulated()], ids=lambda each: type(each).__name__)
def test_a_model_needs_no_data(model):
    report = testing.check(model)
    assert {"shapes", "per_particle"} <= {*report.passed}
    assert ("densities" in report.passed) == isinstance(model, Unsimulable)


def test_a_model_takes_its_own_data():
    y = {"visits": [3, np.nan], "sales": [7, 0], "indices": [[1, -1], [np.nan, 0]]}
    assert "shapes" in testing.check(Shop(), y=y, covariates={"rain": [0, 1], "it's on offer": [9, 2]}).passed


@pytest.mark.parametrize(
    "distribution",
    [
        Bell(3e5, 0.01),
        Bell(np.array([0.0, 1.0, 2.0])),
        Bell(np.array([[0.0], [1.0]])),
        Exponential(2.0),
        Counts(4.0),
        Counts(5e4),
        Tobit(0.3),
        Ratings((0.2, 0.5, 0.3)),
        Table(np.array([0.1, 0.2, 0.7])),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_density_is_checked_whatever_else_it_has(distribution):
    assert "density" in testing.check(distribution).passed


@pytest.mark.parametrize("distribution", [Pair(), Dice()], ids=lambda each: type(each).__name__)
def test_what_cannot_be_checked_is_reported_as_skipped(distribution):
    report = testing.check(distribution)
    assert "density" in report.skipped
    assert "skipped: density (" in repr(report)


def test_an_unusual_support_can_be_given():
    class Pareto(Distribution):
        def log_prob(self, value):
            return np.log(2 * 9 / value**3)

    with pytest.raises(testing.ConformanceError, match="support="):
        testing.check(Pareto())
    assert "density" in testing.check(Pareto(), support=(3, np.inf)).passed


def test_a_minimal_resampler_runs_under_every_executor_and_mpi_passes_the_kit():
    pipeline = smc.Pipeline(Walk()).compile(False).particles(200, block=32).seed(1).resampler(MyResampler())

    def on_a_rank():
        return testing.check(MPI()).passed, pipeline.executor("mpi").run(Y).filtered.mean()

    expected = pipeline.run(Y)
    assert expected.resampled.any()
    for name in ("threads", "multiprocessing"):
        same_bits(pipeline.executor(name, workers=2).run(Y), expected)
    for passed, means in on_ranks(2, on_a_rank):
        assert "bits" in passed
        np.testing.assert_array_equal(means, expected.filtered.mean())


def test_an_expected_failure_is_reported_with_its_reason():
    assert "fixed offset" in testing.check(Deterministic()).expected_failures["unbiased"]


@pytest.mark.parametrize(
    ("part", "options", "message"),
    [
        (MyResampler, {}, "give an instance"),
        ("systematic", {}, "is not a part"),
        (MyResampler(), {"efort": 2}, "Did you mean 'effort'"),
        (MyResampler(), {"y": Y}, "pass model= too"),
        (Normal(), {"model": Walk()}, "no use for model="),
        (MyResampler(), {"expected_failures": {"unbaised": "typo"}}, "Did you mean 'unbiased'"),
        (MyResampler(), {"expected_failures": ["unbiased"]}, "to reasons"),
    ],
)
def test_a_wrong_call_says_how_to_mend_it(part, options, message):
    with pytest.raises(OptionError, match=message):
        testing.check(part, **options)


def test_the_kit_needs_no_pytest_but_gives_it_each_verdict(tmp_path):
    (tmp_path / "test_it.py").write_text(
        "from smcframe import testing\n"
        "from smcframe.distributions import Cauchy\n"
        "@testing.parametrize(testing.checks(Cauchy(0, 1), expected_failures={'cdf': 'it is not so'}))\n"
        "def test_it(check):\n"
        "    check()\n"
    )
    script = (
        "import sys, smcframe as smc\n"
        "smc.testing.check(smc.distributions.Cauchy(0, 1))\n"
        "assert 'pytest' not in sys.modules\n"
        "import pytest\n"
        "pytest.main(['-q'])\n"
    )
    variables = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert "[XPASS(strict)] it is not so" in done.stdout, done.stdout + done.stderr
    assert "1 failed, 5 passed, 1 skipped" in done.stdout
