"""A smoother that the model cannot support is refused before the run, with one that it can."""

import re

import numpy as np
import pytest

import smcframe as smc
from smcframe.distributions import Normal, Uniform
from smcframe.errors import OptionError, UnsupportedError
from support.judging import Companion, Flowing, Remembering
from support.sketch import sketch
from support.walk import Walk, Y

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")

NO_DENSITY = {
    "'lag' is worked out with no noise": Companion(),
    "runs in sub-steps": Flowing(),
    "'tau' is carried on unchanged": smc.SelfOrganizing(Walk(), tau=smc.Unknown(Uniform(0.5, 2))),
    "rests on a draw": sketch(transition=lambda x, step: {"x": x["x"] + step.draw(Normal(0, 1)) ** 3}),
    "'x' has no density": sketch(transition=lambda x, step: {"x": Normal(x["x"], 0)}),
}


class Steps:
    count = 0

    @smc.hookimpl
    def smcframe_step(self):
        self.count += 1


def assert_refused(model, smoother, reason, y=Y, **data):
    steps = Steps()
    pipeline = smc.Pipeline(model).particles(50).seed(1).compile(False).observe(steps)
    with pytest.raises(UnsupportedError, match=reason) as refusal:
        pipeline.smoother(smoother).run(y, **data)
    assert steps.count == 0
    others = re.findall(r'\.smoother\("([a-z-]+)"\)', str(refusal.value))
    assert "fixed-lag" in others
    for other in others:
        assert np.isfinite(
            pipeline.smoother(other).run(y, **data).smoothed.mean(next(iter(smc.simulate(model, 1).states)))
        ).all()
    assert steps.count


@pytest.mark.parametrize("smoother", ["two-filter", "backward-simulation"])
@pytest.mark.parametrize("reason", NO_DENSITY)
def test_a_transition_with_no_density(reason, smoother):
    assert_refused(NO_DENSITY[reason], smoother, f"The {smoother} smoother needs the density.*{reason}")


def test_no_backward_equation():
    assert_refused(Walk(), "backward-equation", r"needs Walk.backward\(self, x, step\)")


def test_a_backward_equation_with_an_observation_that_reads_the_step_before():
    class Both(Remembering):
        def backward(self, x, step):
            return {"x": Normal(x["x"], 1)}

    assert_refused(Both(), "backward-equation", "Both reads step.previous")


def test_two_filters_over_a_gap_that_the_model_reads():
    assert_refused(Remembering(), "two-filter", "previous_y.*gap at step 2", [1.0, np.nan, 2.0])


def test_two_filters_over_a_step_of_no_time():
    assert_refused(Walk(), "two-filter", "No time passes at step 3", times=[1, 2, 2, 3, 4])


@pytest.mark.parametrize(
    ("smoother", "option", "value"),
    [
        ("fixed-lag", "lag", -1),
        ("fixed-lag", "lag", 2.5),
        ("fixed-point", "at", -1),
        ("two-filter", "subsample", 0),
        ("two-filter", "prior", Normal(0, 1)),
        ("backward-simulation", "moves", 0),
        ("backward-simulation", "trajectories", "many"),
        ("stored-path", "marginals", "no"),
    ],
)
def test_a_bad_option_is_named(smoother, option, value):
    with pytest.raises(OptionError, match=option):
        smc.Pipeline(Walk()).smoother(smoother, **{option: value})


@pytest.mark.parametrize("proposal", ["system-noise", "rao-blackwell"])
def test_a_fixed_point_beyond_the_data(proposal):
    pipeline = smc.Pipeline(Walk()).particles(50).compile(False).proposal(proposal).smoother("fixed-point", at=9)
    with pytest.raises(OptionError, match="follows step 9, and the data end at step 5"):
        pipeline.run(Y)
    online = pipeline.start()
    assert online.update(1.0).smoothed is None
    with pytest.warns(smc.SmcWarning, match="follows step 9"):
        online.result()
