"""The paris smoother against the sums of a joint normal, and the kit's check of what a smoother concludes."""

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import testing
from smcframe.errors import ModelError, NotKeptError, OptionError, UnsupportedError
from smcframe.smoothers import Paris
from support.fitting import SERIES, THOROUGH
from support.judging import Companion, seeded
from support.walk import Walk, errors_from, same_bits

PLAIN = smc.Pipeline(Walk(tau=0.6)).compile(False).particles(200).seed(1).summaries(quantiles=[], predicted=False)


def moments(previous, x, step):
    return {"change": (x["x"] - previous["x"]) ** 2, "pair": np.stack([x["x"], previous["x"] * (step.t == 1)])}


def exact_sums(y):
    steps = np.arange(len(y) + 1)
    seen = np.diag(np.append(0.0, ~np.isnan(y)))
    covariance = np.linalg.inv(np.linalg.inv(1 + 0.36 * np.minimum.outer(steps, steps)) + seen)
    mean, change = covariance @ np.append(0, np.nan_to_num(y)), np.diff(np.eye(len(steps)), axis=0)
    return np.sum((change @ mean) ** 2) + np.trace(change @ covariance @ change.T), mean[1:].sum(), mean[0]


@pytest.mark.parametrize("proposal", ["bootstrap", *["auxiliary"] * THOROUGH])
def test_the_sums_are_those_of_the_joint_normal(proposal):
    y = np.array([2.0, np.nan, -1.0, 0.5, 3.0])
    runs = seeded(PLAIN.particles(3000).proposal(proposal).smoother("paris", sums=moments), y, 8)
    found = np.array([[run.sums["change"], *run.sums["pair"]] for run in runs])
    assert errors_from(found, exact_sums(y)) < 5
    assert found.std(axis=0).max() < 0.2


def test_it_remembers_x0_after_the_ancestral_lines_have_collapsed():
    pipeline = PLAIN.particles(40).resample_below(1)
    runs = seeded(pipeline.smoother("paris", sums=moments), SERIES, 8)
    along_lines = [run.initial.mean("x") for run in seeded(pipeline.smoother("stored-path"), SERIES, 8)]
    assert np.std([run.sums["pair"][1] for run in runs]) < np.std(along_lines) / 2


def test_the_online_filter_gives_the_same_sums_and_they_are_saved(tmp_path):
    pipeline = PLAIN.smoother("paris", sums=moments)
    online = pipeline.start()
    for value in SERIES[:4]:
        online.update(value)
        online.result()
    same_bits(online.result(), pipeline.run(SERIES[:4]))
    online.result().save(tmp_path / "sums.h5")
    np.testing.assert_equal(smc.load(tmp_path / "sums.h5").sums, online.result().sums)


@pytest.mark.parametrize(
    ("sums", "message"),
    [
        (lambda previous, x, step: x["x"], "return values by name"),
        (lambda previous, x, step: {"a": np.ones(3)}, "particles on the last axis"),
        (lambda previous, x, step: {"a": np.log(x["x"] - 99)}, "NaN or infinity for 'a'"),
        (lambda previous, x, step: {f"at {step.t}": 1.0}, "other names or shapes"),
    ],
)
def test_a_faulty_function_is_named(sums, message):
    with pytest.raises(ModelError, match=message):
        PLAIN.smoother("paris", sums=sums).run(SERIES[:3])


def test_refusals():
    with pytest.raises(OptionError, match="function of"):
        PLAIN.smoother("paris", sums=lambda x: x)
    with pytest.raises(UnsupportedError, match="needs the density of the transition"):
        smc.Pipeline(Companion()).compile(False).smoother("paris").run(SERIES)
    with pytest.raises(NotKeptError, match="no sums"):
        PLAIN.run(SERIES[:2]).sums  # noqa: B018


@attrs.frozen
class Inflated(Paris):
    def conclude(self, memory, context):
        return {key: 1.05 * value for key, value in Paris.conclude(self, memory, context).items()}


def test_the_kit_rejects_sums_that_are_5_percent_too_large():
    checks = testing.checks(Inflated(moments), model=Walk(), y=SERIES[:3])
    with pytest.raises(testing.ConformanceError, match="it concludes that 'sums change' is"):
        next(each for each in checks if each.name == "concludes")()


def test_the_terms_can_read_the_observation_even_online():
    pipeline = PLAIN.smoother("paris", sums=lambda previous, x, step: {"y": np.nan_to_num(step.y, nan=10) * step.t})
    online = pipeline.start()
    for value in (2.0, np.nan, -1.0):
        online.update(value)
    assert online.result().sums["y"] == pytest.approx(19)
