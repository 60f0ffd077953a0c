"""Angles. A model that is turned through pi must give the answers of the same model far from the cut, turned."""

import math
import warnings

import attrs
import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import smcframe as smc
from smcframe import exact, plotting
from smcframe.distributions import Mixture, Normal, Uniform, VonMises
from smcframe.errors import UnsupportedError

mpl.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")


def wrap(angle):
    return (angle + math.pi) % (2 * math.pi) - math.pi


@attrs.frozen
class Line(smc.Model):
    """A random walk seen in normal noise, for which the Kalman filter is exact."""

    start: float = 0.0
    spread: float = 0.2

    def initial(self, step):
        return {"h": Normal(self.start, self.spread)}

    def transition(self, x, step):
        return {"h": Normal(x["h"], 0.1)}

    def observation(self, x, step):
        return Normal(x["h"], 0.1)


@attrs.frozen
class Compass(Line):
    """Nearly the same on a circle, where the state is kept between -pi and pi."""

    angles = ("h",)

    def initial(self, step):
        return {"h": wrap(step.draw(Normal(self.start, self.spread)))}

    def transition(self, x, step):
        return {"h": wrap(step.draw(Normal(x["h"], 0.1)))}

    def observation(self, x, step):
        return VonMises(x["h"], 100.5)  # whose variance is 0.1 ** 2, to four digits


@attrs.frozen
class Drawn(Compass):
    """Its transition has a density."""

    def transition(self, x, step):
        return {"h": VonMises(wrap(x["h"]), 100.5)}


OFFSETS = np.array([0.05, -0.1, 0.12, np.nan, -0.15, -0.02, 0.1, 0.2, 0.03, -0.08, -0.01, 0.04])
Y = wrap(math.pi + OFFSETS)
TRUTH = exact.kalman(Line(math.pi), math.pi + OFFSETS)


def assert_turned(found, truth, name, tolerance, quantiles=slice(2, 5)):
    """The same summaries but for whole turns, with the mean within pi of 0, and the quantiles about the mean."""
    mean = found.mean(name)
    assert np.all(np.abs(mean) <= math.pi)
    assert np.abs(wrap(mean - truth.mean(name))).max() < tolerance
    assert np.abs(found.std(name) - truth.std(name)).max() < tolerance
    ours, theirs = (each.quantile(name)[..., quantiles] - each.mean(name)[..., None] for each in (found, truth))
    assert np.abs(ours - theirs).max() < 1.5 * tolerance


@pytest.mark.parametrize("smoother", ["fixed-lag", "stored-path", "backward-simulation", "two-filter"])
def test_every_stage_and_the_forecast_agree_with_kalman_across_the_cut(smoother):
    result = smc.Pipeline(Drawn(math.pi)).particles(4000).seed(1).compile(False).smoother(smoother).run(Y)
    for stage in ("predicted", "filtered", "smoothed"):
        assert_turned(getattr(result, stage), getattr(TRUTH, stage), "h", 0.015)
    assert_turned(result.initial, TRUTH.initial, "h", 0.025)
    ahead, truth = result.forecast(3), TRUTH.forecast(3)
    assert_turned(ahead.states, truth.states, "h", 0.015)
    assert_turned(ahead.observations, truth.observations, "y", 0.015)


@pytest.mark.parametrize("method", ["etkf", "merging", "regularised"])
def test_the_methods_that_add_members_up_do_so_on_one_turn(method):
    result = smc.Pipeline(Compass(math.pi)).particles(3000).seed(1).compile(False).method(method).run(Y)
    assert_turned(result.filtered, TRUTH.filtered, "h", 0.015)


@pytest.mark.parametrize("method", ["merging", "regularised"])
def test_a_given_cloud_is_renewed_on_one_turn(method):
    rng = np.random.default_rng(0)
    pipeline = smc.Pipeline(Compass()).particles(500).seed(1).compile(False).method(method)
    online = pipeline.start(cloud={"h": wrap(rng.normal(math.pi, 0.1, 500))}, weights=rng.random(500) ** 4)
    assert online.update(None).filtered.std("h") == pytest.approx(0.145, abs=0.02)


@attrs.frozen
class Brittle(Compass):
    def transition(self, x, step):
        return {"h": np.where(step.draw(Uniform(0, 1)) < 0.2, np.nan, super().transition(x, step)["h"])}


def test_stand_ins_and_the_smoothed_x0_of_an_ensemble_are_on_one_turn():
    pipeline = smc.Pipeline(Brittle(math.pi)).particles(200).seed(1).compile(False).smoother("fixed-lag", lag=3)
    result = pipeline.method("etkf", replace_failed=True).run(Y[:3])
    np.testing.assert_allclose(result.predicted.std("h"), TRUTH.predicted.std("h")[:3], atol=0.03)
    assert result.initial.std("h") == pytest.approx(TRUTH.initial.std("h"), abs=0.03)


def test_a_backtest_scores_an_angle_the_shorter_way_round():
    options = {"horizon": 2, "origins": 5, "exact": False}
    found, expected = (
        smc.inference.backtest(smc.Pipeline(Compass(start)).particles(500).seed(1).compile(False), y, **options)
        for start, y in ((math.pi, Y), (0.0, OFFSETS))
    )
    np.testing.assert_allclose(found.by_horizon, expected.by_horizon)


@attrs.frozen
class Arms(smc.Model):
    """A vector of angles, one so wide that it goes right round, and a derived angle."""

    angles = ("arms", "between")

    def initial(self, step):
        return {"arms": Normal(smc.stack([3.0, -20.0]), smc.stack([0.5, 1.5])), "level": Normal(7.0, 1.0)}

    def transition(self, x, step):
        return {"arms": Normal(x["arms"], 0.1), "level": Normal(x["level"], 1.0)}

    def observation(self, x, step):
        return Normal(x["level"] + x["arms"][0], 1.0)

    def derived(self, x, step):
        return {"between": x["arms"][0] - x["arms"][1]}


ARMS = [10.0, 11.0, np.nan, 8.0, 12.0, 9.0]


def test_the_summaries_are_those_of_scipy_for_the_same_particles():
    pipeline = (
        smc.Pipeline(Arms()).particles(500).seed(1).compile(False).summaries(covariance=True, quantiles=[0.101, 0.501])
    )
    result = pipeline.run([np.nan])
    cloud, found = result.particles(), result.filtered
    turned = {}
    for name, values in {"arms[0]": cloud["arms"][0], "arms[1]": cloud["arms"][1], "between": cloud["between"]}.items():
        mean = stats.circmean(values, math.pi, -math.pi)
        turned[name] = mean + wrap(values - mean)
        assert found.mean(name) == pytest.approx([mean])
        assert found.std(name) == pytest.approx([stats.circstd(values)])
        assert found.quantile(name)[0] == pytest.approx(np.sort(turned[name])[[50, 250]])
    assert found.mean("level") == pytest.approx([cloud["level"].mean()])
    covariance = np.cov(turned["arms[1]"], turned["between"], bias=True)[0, 1]
    assert found.covariance("arms[1]", "between") == pytest.approx([covariance])


def test_the_compiled_loop_single_steps_and_the_engine_give_identical_summaries():
    pipeline = smc.Pipeline(Arms()).particles(256, block=64).seed(1).smoother("fixed-lag", lag=2)
    whole, online = pipeline.run(ARMS), pipeline.start()
    updates = [online.update(value) for value in ARMS]
    assert whole.backend == "cpu" and whole.resampled.any() and not whole.resampled.all()
    assert np.array_equal([each.predicted.mean("between") for each in updates], whole.predicted.mean("between"))
    by_engine = pipeline.summaries(residuals=True)
    for other in (online.result(), by_engine.run(ARMS)):
        for key, column in whole.columns.items():
            assert np.array_equal(column, other.columns[key], equal_nan=True), key


def test_a_tiny_deviation_keeps_its_digits():
    @attrs.frozen
    class Still(Compass):
        def transition(self, x, step):
            return {"h": x["h"]}

    result = smc.Pipeline(Still(1.0, 1e-10)).particles(200).seed(1).compile(False).run([np.nan])
    assert result.filtered.std("h") == pytest.approx([result.particles()["h"].std()], rel=1e-4, abs=0)


def test_particles_that_hold_normals_and_the_kalman_filter_agree_with_points_on_wide_angles():
    truth = exact.kalman(Arms(), ARMS, density=["arms"])
    pipeline = smc.Pipeline(Arms()).seed(1).compile(False)
    points, normals = pipeline.particles(40_000).run(ARMS), pipeline.particles(4).proposal("rao-blackwell").run(ARMS)
    for name in Arms.angles:
        assert_turned(points.filtered, truth.filtered, name, 0.06, slice(None))
        assert normals.filtered.mean(name) == pytest.approx(truth.filtered.mean(name))
        assert normals.filtered.std(name) == pytest.approx(truth.filtered.std(name))
    at, heights = truth.filtered.density("arms[1]")
    assert np.trapezoid(heights, at) == pytest.approx(1.0)


def test_a_density_over_a_given_range_holds_the_mass_on_both_sides_of_the_cut():
    options = {"density": {"h": (0.0, 2 * math.pi)}}
    by_particles = smc.Pipeline(Compass(math.pi)).particles(2000).seed(1).compile(False).summaries(**options).run(Y)
    for result in (by_particles, exact.extended_kalman(Compass(math.pi), Y, **options)):
        at, heights = result.filtered.density("h")
        assert np.trapezoid(heights, at) == pytest.approx(1.0, abs=0.01)
        assert result.filtered.mode("h") == pytest.approx(TRUTH.filtered.mean("h"), abs=0.05)


def test_the_grid_gives_circular_summaries():
    @attrs.frozen
    class Gridded(Line):
        angles = ("h",)

        def observation(self, x, step):
            return VonMises(x["h"], 100.5)

    result = exact.grid(Gridded(math.pi), Y, {"h": (1.5, 4.8)}, 200)
    assert_turned(result.smoothed, TRUTH.smoothed, "h", 0.002)
    assert_turned(result.forecast(2).observations, TRUTH.forecast(2).observations, "y", 0.003)


@pytest.mark.parametrize("method", [exact.extended_kalman, exact.unscented_kalman])
@pytest.mark.parametrize(("model", "spread"), [(Compass, 0.2), (Drawn, 0.2), (Compass, 4.0)])
def test_the_kalman_filters_wrap_states_and_errors(method, model, spread):
    """With the wide start, the unscented points lie more than half a turn from the mean."""
    result, truth = method(model(math.pi, spread), Y), exact.kalman(Line(math.pi, spread), math.pi + OFFSETS)
    assert result.log_likelihood == pytest.approx(truth.log_likelihood, abs=1e-3)
    assert result.residuals == pytest.approx(truth.residuals, abs=1e-4, nan_ok=True)
    assert result.predicted.std("h") == pytest.approx(truth.predicted.std("h"), abs=1e-4)
    for stage in ("filtered", "smoothed"):
        assert_turned(getattr(result, stage), getattr(truth, stage), "h", 1e-4)
    assert_turned(result.forecast(2).observations, truth.forecast(2).observations, "y", 1e-4)


def test_the_plain_kalman_filter_still_refuses_von_mises_noise():
    with pytest.raises(UnsupportedError, match="extended_kalman"):
        exact.kalman(Drawn(), Y)


@attrs.frozen
class Radar(smc.Model):
    """A target to the west. With the sign 1 the bearing's cut runs through it, and with -1 behind the sensor."""

    sign: float
    outliers: float = 0.0

    def initial(self, step):
        return {"x": Normal(-300.0, 3.0), "y": Normal(0.0, 3.0)}

    def transition(self, x, step):
        return {"x": Normal(x["x"], 3.0), "y": Normal(0.5 * x["y"], 3.0)}

    def observation(self, x, step):
        bearing = VonMises(np.arctan2(self.sign * x["y"], self.sign * x["x"]), 1e5)
        if self.outliers:
            bearing = Mixture([1 - self.outliers, self.outliers], [bearing, Uniform(-math.pi, math.pi)])
        return {"range": Normal(np.hypot(x["x"], x["y"]), 1.0), "bearing": bearing}


AWAY = smc.simulate(Radar(-1.0), 30, seed=1).observations
AWAY["bearing"][4] = AWAY["range"][7] = np.nan
ON_THE_CUT = {"range": AWAY["range"], "bearing": wrap(AWAY["bearing"] + math.pi)}


@pytest.mark.parametrize("compiled", [True, False])
def test_guided_moves_the_particles_alike_wherever_the_cut_lies(compiled):
    away, cut = (
        smc.Pipeline(Radar(sign)).particles(200).seed(1).compile(compiled).proposal("guided").run(y)
        for sign, y in ((-1.0, AWAY), (1.0, ON_THE_CUT))
    )
    assert cut.backend == ("cpu" if compiled else "numpy")
    assert cut.ess == pytest.approx(away.ess) and np.median(cut.ess) > 80


@pytest.mark.parametrize("method", [exact.extended_kalman, exact.unscented_kalman])
@pytest.mark.parametrize("outliers", [0.0, 1e-5])
def test_a_bearing_on_the_cut_is_filtered_as_one_away_from_it(method, outliers):
    away, cut = method(Radar(-1.0, outliers), AWAY), method(Radar(1.0, outliers), ON_THE_CUT)
    assert cut.log_likelihood == pytest.approx(away.log_likelihood)
    assert cut.smoothed.mean("y") == pytest.approx(away.smoothed.mean("y"))
    assert abs(cut.forecast(1).observations.mean("bearing")[0]) > 3.1


def test_a_wrapper_passes_the_angles_on():
    model = smc.SelfOrganizing(Compass(math.pi), {"spread": smc.Unknown(Uniform(0.15, 0.25))})
    assert model.angles == ("h",)
    assert_turned(
        smc.Pipeline(model).particles(4000).seed(1).compile(False).run(Y).filtered, TRUTH.filtered, "h", 0.015
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.array([0.1, 0.2]), None),
        ((0.1, 0.2), None),
        (("north", "east"), None),
        ("degrees", None),
        ("heading", r"Write angles = \('heading',\)"),
        (["heading"], r"Write angles = \('heading',\)"),
        (("haeding",), "Did you mean 'heading'"),
    ],
)
def test_a_field_that_is_no_tuple_of_components_stays_the_users_and_a_slip_is_pointed_out(given, message):
    @attrs.frozen
    class Own(smc.Model):
        angles: object

        def initial(self, step):
            return {"heading": 10.0}

        def transition(self, x, step):
            return {"heading": x["heading"]}

        def observation(self, x, step):
            return Normal(x["heading"], 1.0)

    with pytest.warns(smc.SmcWarning, match=message) if message else warnings.catch_warnings(action="error"):
        result = smc.Pipeline(Own(given)).particles(50).compile(False).run([10.0])
    assert result.filtered.mean("heading") == pytest.approx([10.0])


def test_a_von_mises_component_that_is_not_declared_is_pointed_out_once_it_lies_across_the_cut():
    @attrs.frozen
    class Undeclared(Drawn):
        angles = ()

    def run(model, y):
        return smc.Pipeline(model).particles(200).seed(1).compile(False).run(y)

    with pytest.warns(smc.SmcWarning, match=r"give the model angles = \('h',\)"):
        run(Undeclared(math.pi), Y)
    with warnings.catch_warnings(action="error"):
        run(Undeclared(), OFFSETS)
        run(Drawn(math.pi), Y)


def curves(ax):
    return [np.asarray(each.get_ydata(), float) for each in ax.lines if len(each.get_ydata()) > 1]


def test_plots_of_a_loaded_result_keep_the_bands_and_the_data_together_across_the_cut(tmp_path):
    pipeline = smc.Pipeline(Compass(math.pi)).particles(500).seed(1).compile(False).summaries(density=True)
    pipeline.run(Y).save(tmp_path / "result.h5", particles=True)
    result = smc.load(tmp_path / "result.h5", model=Compass(math.pi))
    ahead = result.forecast(3)
    for ax in (result.plot("h", data=True), ahead.plot(), ahead.plot("h"), plotting.density(result, "h")):
        assert np.ptp(ax.get_ylim()) < 2.5 and abs(np.mean(ax.get_ylim())) > 2.8
        assert all(np.nanmax(each) - np.nanmin(each) < 1 for each in curves(ax))
    pyplot.close("all")


def test_the_line_of_an_angle_that_goes_round_is_broken_at_the_cut():
    y = wrap(0.1 * np.arange(150))
    ax = exact.extended_kalman(Compass(), y).plot("h")
    dots, median = curves(ax)
    assert np.isnan(median).sum() == 2 and np.nanmax(np.abs(np.diff(median))) < 0.2
    assert np.abs(dots - median[median == median]).max() < 0.2
    pyplot.close("all")
