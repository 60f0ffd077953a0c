"""The choice of particles and the variance from one run, against replication."""

import numpy as np
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.errors import OptionError, UnsupportedError
from support.fitting import SERIES, THOROUGH, WALK

RUNS = 2000 if THOROUGH else 300


@pytest.mark.parametrize(("options", "target"), [({}, 0.1), ({"variance": 1.0}, 1.0), ({"pilot": 5}, 0.1)])
def test_the_chosen_particles_give_the_variance_within_a_factor_of_two(options, target):
    choice = inference.choose_particles(WALK, SERIES, **options)
    found = inference.replicate(choice.pipeline.seed(2), SERIES, RUNS).variance
    print(choice, found)
    assert target / 2 < found < 2 * target
    assert choice.pipeline.plan.particles == choice.particles


def test_the_chosen_particles_for_a_long_real_series(data):
    returns = data("gbp_usd_1981_1985.csv").return_pct
    y = returns - returns.mean()
    choice = inference.choose_particles(smc.Pipeline("stochastic-volatility").seed(1), y)
    found = inference.replicate(choice.pipeline.seed(2), y, RUNS // 4).variance
    print(choice, found)
    assert 0.05 < found < 0.2


def test_a_variance_out_of_reach_is_an_error():
    with pytest.raises(UnsupportedError, match="more than 50,000"):
        inference.choose_particles(WALK, SERIES, 1e-6, replicates=10, most=50_000)
    with pytest.raises(OptionError, match="positive"):
        inference.choose_particles(WALK, SERIES, 0)


PIPELINES = {
    "systematic": WALK,
    "multinomial at every step": WALK.resampler("multinomial").resample_below(1),
    "stratified at every step": WALK.resampler("stratified").resample_below(1),
    "auxiliary": WALK.proposal("auxiliary").resample_below(1),
    "three draws": WALK.proposal("system-noise", draws=3),
}


@pytest.mark.filterwarnings("ignore:The variance from a single run")
@pytest.mark.parametrize("name", PIPELINES)
def test_the_variance_from_one_run_agrees_with_replication(name):
    pipeline, y = PIPELINES[name].particles(1000), SERIES[:20]
    runs = [inference.likelihood_variance(pipeline.seed(seed), y) for seed in range(RUNS // 10)]
    single, replicated = [each.variance for each in runs], inference.replicate(pipeline, y, RUNS).variance
    print(name, np.mean(single), np.std(single), replicated, np.mean([each.trusted for each in runs]))
    error = np.hypot(np.std(single) / np.sqrt(len(runs)), replicated * np.sqrt(2 / RUNS))
    assert abs(np.mean(single) - replicated) < 3.5 * error < 0.6 * replicated
    assert runs[0].log_likelihood == pipeline.seed(0).log_likelihood(y)


def test_the_variances_of_a_collection_add():
    one, two = (inference.likelihood_variance(WALK.particles(20_000), y) for y in (SERIES, [SERIES, SERIES]))
    assert two.trusted
    assert two.variance == pytest.approx(2 * one.variance, rel=0.25)


def test_too_few_lines_are_not_trusted():
    with pytest.warns(smc.SmcWarning, match=r"cannot be trusted.*descend from 1 of"):
        found = inference.likelihood_variance(WALK.particles(10), np.tile(SERIES, 3))
    assert (found.trusted, found.variance) == (False, np.inf)
    with pytest.raises(UnsupportedError, match=r"inference\.replicate"):
        inference.likelihood_variance(WALK.proposal("genetic", bounds={"x": (-9, 9)}), SERIES)
