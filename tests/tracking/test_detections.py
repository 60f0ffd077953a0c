"""Sets of detections, against an enumeration of which one is the target's."""

import itertools
import math

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import exact, inference
from smcframe.distributions import Detections, MultivariateNormal, Noise, Normal, Uniform, VonMises
from smcframe.errors import DataError, ModelError

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
COV = [[1.0, 0.4], [0.4, 2.0]]
BOX = [Uniform(-5, 5), Uniform(-4, 4)]


def enumerated(points, target, clutter, rate, probability):
    """The chance of each count of false alarms and of each place for the target, times the points' densities."""
    n = len(points)
    total = (1 - probability) * stats.poisson.pmf(n, rate) * math.prod(map(clutter, points))
    for at, point in enumerate(points):
        others = math.prod(map(clutter, points[:at] + points[at + 1 :]))
        total += probability * stats.poisson.pmf(n - 1, rate) / n * target(point) * others
    return total


@pytest.mark.parametrize(("rate", "probability"), [(2.0, 0.8), (2.0, 1.0), (0.0, 0.8), (2.0, 0.0)])
@pytest.mark.parametrize("points", [[], [[0.5, 1]], [[0.5, 1], [3, -2], [-1, 0]], [[3, 1], [6, 0]], [[6, 1], [6, 0]]])
def test_the_density_is_the_sum_over_which_detection_is_the_targets(points, rate, probability):
    """A point at 6 lies where no clutter does."""
    centres = np.array([0.0, 2.5])
    value = np.pad(Detections.row(points), (0, 2 * (4 - len(points))))[:, None]
    for ours, theirs in [
        (MultivariateNormal([centres, 0.0], COV), lambda at: stats.multivariate_normal([at, 0], COV).pdf),
        (
            [Normal(centres, 2.0), VonMises(1.0, 3.0)],
            lambda at: lambda z: stats.norm.pdf(z[0], at, 2) * stats.vonmises.pdf(z[1], 3, 1),
        ),
    ]:
        found = np.exp(Detections(ours, BOX, rate, probability, most=4).total_log_prob(value))
        expected = [
            enumerated(points, theirs(at), lambda z: (abs(z[0]) <= 5) / 80, rate, probability) for at in centres
        ]
        assert np.broadcast_to(found, 2) == pytest.approx(expected, rel=1e-12, abs=0)


def test_draws_have_the_counts_and_the_places_of_the_density():
    ours = Detections(Normal(10.0, 1.0), Uniform(0, 1), 1.5, 0.7, most=12)
    counts, *places = ours.sample(Noise(1, 0, 0, 20_000))
    is_target = np.array(places) > 2
    assert is_target.sum(axis=0).max() == 1
    assert stats.binomtest(int(is_target.sum()), len(counts), 0.7).pvalue > 1e-3
    assert np.array_equal(np.array(places) != 0, np.arange(12)[:, None] < counts)
    assert stats.chisquare(is_target[:3, counts == 3].sum(axis=1)).pvalue > 1e-3
    for count in range(5):
        below = 0.3 * stats.poisson.cdf(count, 1.5) + 0.7 * stats.poisson.cdf(count - 1, 1.5)
        assert stats.binomtest(int(np.sum(counts <= count)), len(counts), below).pvalue > 1e-3


@attrs.frozen
class Sonar(smc.Model):
    most: int = 4
    named: bool = True

    def initial(self, step):
        return {"x": Normal(0.0, 1.0)}

    def transition(self, x, step):
        return {"x": Normal(x["x"], 0.5)}

    def observation(self, x, step):
        echoes = Detections(Normal(x["x"], 0.3), Uniform(-5, 5), 1.0, 0.8, most=self.most)
        return {"gps": Normal(x["x"], 1.0), "sonar": echoes} if self.named else echoes


@attrs.frozen
class Known(Sonar):
    """The same target, where it is known which detection is its own."""

    def observation(self, x, step):
        return Normal(x["x"], 0.3)


SCANS = [[0.4, -3.0], [], None, [2.0, 0.9, -0.7, 4.0], [1.2]]
Y = {"sonar": Detections.rows(SCANS), "gps": np.full(len(SCANS), np.nan)}


def test_the_filter_agrees_with_a_kalman_filter_for_every_association():
    chances, means = [], []
    for chosen in itertools.product(*([np.nan, *(scan or ())] for scan in SCANS)):
        kalman = exact.kalman(Known(), chosen, smooth=False, quantiles=(), residuals=False, predicted=False)
        priors = [
            (0.8 * 0.1 ** (len(scan) - 1) if own == own else 0.2 * 0.1 ** len(scan))
            / math.e
            / math.factorial(len(scan))
            for scan, own in zip(SCANS, chosen, strict=True)
            if scan is not None
        ]
        chances.append(math.prod(priors) * math.exp(kalman.log_likelihood))
        means.append(kalman.filtered.mean("x")[-1])
    result = smc.Pipeline(Sonar()).particles(50_000).seed(1).run(Y)
    assert result.backend == "cpu"
    assert result.log_likelihood == pytest.approx(math.log(sum(chances)), abs=0.03)
    assert result.filtered.mean("x")[-1] == pytest.approx(np.average(means, weights=chances), abs=0.02)


@pytest.mark.parametrize("named", [True, False])
def test_scans_of_any_size_come_online_and_the_spare_room_changes_nothing(named):
    online = smc.Pipeline(Sonar(300, named)).particles(100).seed(1).compile(False).start()
    for scan in SCANS:
        online.update({"sonar": Detections.row(scan)} if named else Detections.row(scan))
    assert online.log_likelihood == smc.Pipeline(Sonar()).particles(100).seed(1).compile(False).log_likelihood(Y)
    crowd = Detections.row(np.linspace(-5, 5, 300))
    assert np.isfinite(online.update({"sonar": crowd} if named else crowd).increment)


def test_simulated_scans_can_be_filtered_judged_and_forecast():
    y = smc.simulate(Sonar(8), 80, seed=1).observations
    result = smc.Pipeline(Sonar(8)).particles(300).seed(1).compile(False).summaries(residuals=True).run(y)
    assert stats.kstest(result.residuals[:, 1], "uniform").pvalue > 0.01
    assert np.isnan(result.residuals[:, 2:]).all()
    assert not result.verdict().findings
    assert result.forecast(1).observations.mean("sonar[0]") == pytest.approx([1.8], abs=0.25)


@pytest.mark.parametrize("before", [0, 1])
@pytest.mark.parametrize(
    ("scan", "message"),
    [
        ([0.4, -3.0], "make it with Detections.row"),
        ([], r"Detections.row\(\[\]\) for a scan that saw nothing"),
        ([3.0, 0.5], "make it with Detections.row"),
        ([2.0, np.nan, 0.5], "make it with Detections.row"),
        (Detections.row([[1, 2], [3, 4]]), "of 1 coordinate"),
        (Detections.row(np.ones(5)), "has 5 detections.*most=5"),
    ],
)
def test_a_row_that_is_no_scan_or_is_too_long_is_refused(before, scan, message):
    online = smc.Pipeline(Sonar()).particles(50).compile(False).start()
    for _ in range(before):
        online.update({"gps": 0.0})
    with pytest.raises(DataError, match=message):
        online.update({"sonar": scan})


def test_a_backtest_scores_the_number_of_detections_and_not_their_padding():
    scans = Detections.rows([[0.1 * at] * (at % 3) for at in range(12)])
    found = inference.backtest(smc.Pipeline(Sonar(named=False)).particles(500).seed(1), scans, horizon=1, origins=6)
    assert found.frame["observed"].tolist() == [0, 1, 2, 0, 1, 2]
    # One false alarm on average, and the target four times in five, have the median 2.
    assert found.mase == pytest.approx(
        np.mean([2, 1, 0] * 2 / np.array([6 / 5, 8 / 6, 9 / 7, 10 / 8, 12 / 9, 13 / 10]))
    )


@pytest.mark.parametrize("points", [[[1, 2], [3]], [1.0, np.nan], 3.0, "far"])
def test_points_that_are_not_a_set_of_numbers_are_refused(points):
    with pytest.raises(DataError, match="list of finite numbers"):
        Detections.row(points)


def test_the_target_and_the_clutter_must_be_alike():
    with pytest.raises(ModelError, match=r"target of 1 coordinate\(s\), and clutter of 2"):
        Detections(Normal(), BOX, 1.0).total_log_prob(np.zeros((17, 1)))
    with pytest.raises(ModelError, match="continuous distribution"):
        Detections(Normal(), 0.1, 1.0)
