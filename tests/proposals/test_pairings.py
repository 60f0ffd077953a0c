"""Each proposal with each smoother is right, or refused with the reason."""

import functools

import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import exact
from smcframe.engine.registry import registry
from smcframe.errors import UnsupportedError
from support.judging import (
    DRIVEN_DATA,
    DRIVEN_Y,
    SWITCHED_Y,
    Driven,
    Switched,
    assert_close,
    assert_moments,
    enumerated,
    enumerated_at_lag,
    first_rows,
    seeded,
)
from support.walk import same_bits

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")

LAG, AT, STEPS = 2, 2, len(DRIVEN_Y)
GENETIC = {"bounds": (-5, 5), "bits": 6, "crossover": 0, "mutation": 0.7}
PROPOSALS = {
    "plain": ("system-noise", {}),
    "draws": ("system-noise", {"draws": 3}),
    "guided": ("guided", {}),
    "auxiliary": ("auxiliary", {}),
    "rao-blackwell": ("rao-blackwell", {}),
    "genetic": ("genetic", GENETIC),
}
SMOOTHERS = {
    "fixed-lag": {"lag": LAG},
    "fixed-point": {"at": AT},
    "stored-path": {},
    "backward-simulation": {},
    "two-filter": {"subsample": 8},
    "backward-equation": {},
}
REASONS = {"genetic": "system noise, which genetic replaces", "rao-blackwell": "it is a normal distribution"}
REFUSED = [(proposal, smoother) for proposal in REASONS for smoother in list(SMOOTHERS)[3:]]
VALID = [(proposal, smoother) for proposal in PROPOSALS for smoother in SMOOTHERS]
VALID = [pair for pair in VALID if pair not in REFUSED]
PUSH, GAPS = DRIVEN_DATA["covariates"]["push"], np.diff(DRIVEN_DATA["times"], prepend=0)


def paired(model, proposal, smoother, particles, **block):
    name, options = PROPOSALS[proposal]
    pipeline = smc.Pipeline(model).particles(particles // options.get("draws", 1), **block).compile(False)
    return pipeline.proposal(name, **options).smoother(smoother, **SMOOTHERS[smoother])


@functools.cache
def by_kalman(through):
    """The log-likelihood of the first rows, and the means and deviations of those steps given them."""
    result = exact.kalman(Driven(), DRIVEN_Y[:through], **first_rows(DRIVEN_DATA, through))
    return result.log_likelihood, result.smoothed.mean("x"), result.smoothed.std("x")


@functools.cache
def by_codes(through):
    """The same for the genetic filter, which with no crossover is a hidden Markov chain on the codes."""
    model, codes, points = Driven(), np.arange(64), np.linspace(-5, 5, 64)
    edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    flips = np.bitwise_count(codes[:, None] ^ codes)
    mutation = 0.3 * (flips == 0) + 0.7 / 6 * (flips == 1)
    moves = [mutation[np.searchsorted(edges, model.phi * points + push) - 1] for push in PUSH]
    fits = [np.nan_to_num(stats.norm.pdf(y, points - u / 2, 0.8), nan=1) for y, u in zip(DRIVEN_Y, PUSH, strict=True)]
    forward = [np.diff(stats.norm.cdf(edges, model.phi * 0.5 + PUSH[0], model.phi)) @ mutation * fits[0]]
    for row in range(1, through):
        forward.append(forward[-1] @ moves[row] * fits[row])
    backward = [np.ones(64)]
    for row in range(through - 1, 0, -1):
        backward.insert(0, moves[row] @ (fits[row] * backward[0]))
    masses = np.array(forward) * backward / forward[-1].sum()
    return np.log(forward[-1].sum()), masses @ points, np.sqrt(masses @ points**2 - (masses @ points) ** 2)


def by_backward_kalman():
    """What the backward-equation smoother tends to: a Kalman filter run back from the last filtered state."""
    model, (_, means, stds) = Driven(), by_kalman(STEPS)
    rows = [(means[-1], stds[-1] ** 2)]
    for row in range(STEPS - 1, 0, -1):
        mean, variance = (rows[0][0] - PUSH[row]) / model.phi, (rows[0][1] + model.tau**2 * GAPS[row]) / model.phi**2
        if not np.isnan(y := DRIVEN_Y[row - 1] + PUSH[row - 1] / 2):
            gain = variance / (variance + model.sigma**2)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        rows.insert(0, (mean, variance))
    return np.array(rows)[:, 0], np.sqrt(np.array(rows)[:, 1])


def expected(smoother, truth):
    if smoother == "backward-equation":
        return by_backward_kalman()
    places = {
        "fixed-lag": [(min(t + LAG, STEPS), t) for t in range(1, STEPS + 1)],
        "fixed-point": [(t, AT) for t in range(AT, STEPS + 1)],
    }.get(smoother, [(STEPS, t) for t in range(1, STEPS + 1)])
    return np.array([[each[t - 1] for each in truth(through)[1:]] for through, t in places]).T


def test_the_tables_name_every_built_in_part():
    for kind, tested in (("proposal", {name for name, _ in PROPOSALS.values()}), ("smoother", set(SMOOTHERS))):
        own = {each.name for each in registry().entries if each.kind == kind and each.source == "smcframe"}
        # bootstrap is another name of system-noise. The other two give no usual summaries, and have their own files.
        assert own - {"bootstrap", "twisted", "paris"} == tested


@pytest.mark.parametrize(("proposal", "smoother"), VALID)
def test_with_gaps_uneven_times_and_a_covariate(proposal, smoother):
    truth = by_codes if proposal == "genetic" else by_kalman
    runs = seeded(paired(Driven(), proposal, smoother, 3000), DRIVEN_Y, **DRIVEN_DATA)
    means, stds = expected(smoother, truth)
    rows = slice(STEPS - len(means), None)
    assert_close(np.exp([run.log_likelihood - truth(STEPS)[0] for run in runs]), 1.0)
    assert_close([run.smoothed.mean("x")[rows] for run in runs], means, stds)
    assert_close([run.smoothed.std("x")[rows] for run in runs], stds, stds)
    assert np.isnan(runs[0].smoothed.mean("x")[: rows.start]).all()


@pytest.mark.parametrize(
    ("proposal", "smoother"),
    [(p, s) for p, s in VALID if p != "genetic" and s not in ("fixed-point", "backward-equation")],
)
def test_with_a_vector_and_a_regime(proposal, smoother):
    pipeline = paired(Switched(), proposal, smoother, 1500 if proposal == "rao-blackwell" else 4500)
    runs = seeded(pipeline.summaries(quantiles=(), predicted=False, filtered=False), SWITCHED_Y, 8)
    for name in ("regime", "v"):
        means, stds = enumerated_at_lag(name, LAG if smoother == "fixed-lag" else 10)
        assert_moments([run.smoothed for run in runs], name, means, stds, most=0.05)
    assert_close(np.exp([run.log_likelihood - enumerated()[0] for run in runs]), 1.0, most=0.06)


@pytest.mark.parametrize(("proposal", "smoother"), VALID)
def test_threads_and_the_online_filter_give_the_serial_bits(proposal, smoother):
    model, y, data = (
        (Driven(), DRIVEN_Y, DRIVEN_DATA) if smoother == "backward-equation" else (Switched(), SWITCHED_Y, {})
    )
    pipeline = paired(model, proposal, smoother, 303, block=64).seed(3).summaries(covariance=True, residuals=True)
    pipeline = pipeline.set({"proposal.crossover": 0.3}) if proposal == "genetic" else pipeline
    serial = pipeline.run(y, **data)
    same_bits(pipeline.executor("threads", workers=2).run(y, **data), serial)
    assert pipeline.log_likelihood(y, **data) == serial.log_likelihood
    online = pipeline.start(t0=0)
    for row, value in enumerate(y):
        online.update(value, **({"time": data["times"][row], "covariates": {"push": PUSH[row]}} if data else {}))
        if row == 4:
            online.result()  # going back must leave the filter as it was
    same_bits(online.result(), serial)


@pytest.mark.parametrize(("proposal", "smoother"), VALID)
def test_one_particle_one_step_and_nothing_observed(proposal, smoother):
    pipeline = paired(Driven(), proposal, smoother, 3).particles(1).seed(1)
    pipeline = pipeline.set({"smoother.at": 1}) if smoother == "fixed-point" else pipeline
    for y in (DRIVEN_Y, DRIVEN_Y[:1], np.full(3, np.nan)):
        result = pipeline.run(y, **first_rows(DRIVEN_DATA, len(y)))
        assert np.isfinite([result.smoothed.mean("x"), result.smoothed.std("x")]).all()
    assert result.log_likelihood == 0


@pytest.mark.parametrize(("proposal", "smoother"), REFUSED)
def test_any_other_pairing_is_refused_with_the_reason_and_smoothers_that_work(proposal, smoother):
    with pytest.raises(UnsupportedError, match=REASONS[proposal]) as refusal:
        paired(Driven(), proposal, smoother, 10).run(DRIVEN_Y, **DRIVEN_DATA)
    named = [name for name in SMOOTHERS if f'"{name}"' in str(refusal.value)]
    assert named == [name for name in SMOOTHERS if (proposal, name) in VALID]


@pytest.mark.parametrize("proposal", [name for name in PROPOSALS if name != "genetic"])
def test_a_forecast_is_the_kalman_filters(proposal):
    ahead = {"times": [9, 11], "covariates": {"push": [0.5, -1.0]}}
    runs = seeded(paired(Driven(), proposal, "fixed-lag", 3000), DRIVEN_Y, **DRIVEN_DATA)
    forecasts = [run.forecast(2, **ahead) for run in runs]
    truth = exact.kalman(Driven(), DRIVEN_Y, **DRIVEN_DATA).forecast(2, **ahead)
    for stage, name in (("states", "x"), ("observations", "y")):
        known = getattr(truth, stage)
        assert_moments([getattr(each, stage) for each in forecasts], name, known.mean(name), known.std(name))
