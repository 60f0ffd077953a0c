"""What is drawn is read back from the axes, and compared with the numbers that it stands for."""

import io
import subprocess
import sys
from xml.etree import ElementTree

import attrs
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import smcframe as smc
import smcframe_models as models
from smcframe import exact, plotting
from smcframe.distributions import Normal, Uniform
from smcframe.errors import ModelError, NotKeptError, OptionError, UnknownNameError, UnsupportedError
from support.walk import Walk, Y, posterior

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::smcframe.SmcWarning")
QUARTERS = pd.period_range("2001Q1", periods=40, freq="Q", name="quarter")


def run(model, y=None, steps=40, covariates=None, **summaries):
    y = smc.simulate(model, steps, seed=1, covariates=covariates).observations if y is None else y
    pipeline = smc.Pipeline(model).particles(300).seed(1).compile(False).smoother("fixed-lag", lag=4)
    return pipeline.summaries(residuals=True, **summaries).run(y, covariates=covariates)


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_ydata()


def dots(ax):
    return [line.get_ydata() for line in ax.lines if line.get_marker() == "o" and len(line.get_ydata())]


def titles(axes):
    return [ax.get_title("left") for ax in axes]


def legend(ax):
    return [each.get_text() for each in ax.get_legend().get_texts()]


def texts_shown(figure):
    """The text that a reader sees. A formula would be broken into glyphs."""
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.BytesIO(), format="svg")
    found = ElementTree.fromstring(file.getvalue()).iterfind(".//{*}text")
    return [(each.text or "").removeprefix("\u200b") for each in found]


def test_bands_are_the_exact_quantiles_over_the_data():
    _, ax = pyplot.subplots()
    assert exact.kalman(Walk(), Y).plot(ax=ax) is ax
    _, means, deviations = posterior(Y)
    np.testing.assert_allclose(drawn(ax, "median"), means[1:])
    np.testing.assert_array_equal(dots(ax), [Y])
    for k, band in enumerate([each for each in ax.collections if each.get_paths()], 1):
        corners = band.get_paths()[0].vertices
        at_third = corners[corners[:, 0] == 3, 1]
        assert sorted(at_third) == pytest.approx([means[3] - k * deviations[3], means[3] + k * deviations[3]])
    assert legend(ax) == ["data", "median", "68%", "95%", "99.7%"]


@pytest.mark.parametrize(
    ("quantiles", "expected"),
    [
        ([], ["mean", "±1 sd", "±2 sd"]),
        ([0.05, 0.95], ["mean", "90%"]),
        ([0.1, 0.5, 0.75, 0.99], ["median", "10 to 75%", "99% point"]),
    ],
)
def test_the_legend_tells_what_was_kept(quantiles, expected):
    assert legend(exact.kalman(Walk(), Y, quantiles=quantiles).plot(data=False)) == expected


def test_two_results_share_axes_and_both_stay_in_view():
    ax = exact.kalman(Walk(), Y).plot(label="near", data=False)
    exact.kalman(Walk(), np.add(Y, 100)).plot(label="far", data=False, color="C1", ax=ax)
    assert legend(ax) == ["near", "far"]
    assert ax.get_ylim()[0] < 0 < 100 < ax.get_ylim()[1]


@attrs.frozen
class Scaled(Walk):
    gain: float = 1.0
    shift: float = 0.0

    def observation(self, x, step):
        return Normal(self.gain * x["x"] + self.shift, self.sigma)


@pytest.mark.parametrize(
    ("model", "over_data"),
    [
        (Walk(), True),
        (Walk(tau=0.1), True),
        (Scaled(gain=2.0), False),
        (Scaled(gain=-1.0), False),
        (Scaled(shift=10.0), False),
        (models.StochasticVolatility(), False),
        (models.NonlinearGrowth(), False),
    ],
)
def test_data_are_drawn_only_over_a_state_on_their_scale(model, over_data):
    result = run(model, steps=100)
    assert bool(dots(result.plot())) == over_data
    assert dots(result.plot(data=True))


@attrs.frozen
class Pair(smc.Model):
    """The columns see the rows in reverse."""

    def initial(self, step):
        return {"z": Normal(np.zeros((2, 1)), 1.0)}

    def transition(self, x, step):
        return {"z": Normal(x["z"], 1.0)}

    def observation(self, x, step):
        return Normal(x["z"][::-1], 0.5)


def test_a_vectors_row_finds_its_column():
    y = pd.DataFrame(smc.simulate(Pair(), 50, seed=1).observations, columns=["a", "b"])
    result = exact.kalman(Pair(), y)
    np.testing.assert_array_equal(dots(result.plot()), [y["b"]])
    assert result.plot("z[1]").get_ylabel() == "a"
    np.testing.assert_array_equal(drawn(result.forecast(3).plot("b"), "data"), y["b"])
    assert titles(plotting.diagnostics(result))[0] == "One-step residuals, 2 columns"


def seasonal(errors):
    season = {"period": 4, "tau2": 1e-4, "pattern": [0.4, 0.0, -0.4, 0.0], "x0_variance": 0.001}
    trend = {"tau2": 0.01, "x0_mean": 3.0, "x0_variance": 0.01}
    return models.Additive(trend=trend, seasonal=season, errors=errors, sigma2=0.01)


def test_an_additive_decomposition_adds_up():
    y = pd.Series(smc.simulate(seasonal("normal"), 40, seed=1).observations, QUARTERS)
    y.iloc[[5, 7]] = np.nan
    axes = plotting.decomposition(exact.kalman(seasonal("normal"), y))
    assert titles(axes)[:4] == ["Smoothed fit", "Smoothed trend", "Smoothed seasonal", "Seasonally adjusted"]
    trend, season = drawn(axes[1], "median"), drawn(axes[2], "median")
    np.testing.assert_allclose(drawn(axes[3], "adjusted"), y - season)
    noise = [stem[1, 1] for stem in axes[4].collections[0].get_segments() if len(stem) == 2]
    np.testing.assert_allclose(noise, (y - trend - season).dropna())
    assert [ax.get_xlabel() for ax in axes] == ["", "", "", "", "quarter"]
    assert any(line.get_marker() == "." and len(line.get_ydata()) == 1 for line in axes[3].lines)


@pytest.mark.parametrize("errors", ["lognormal", "poisson", {"kind": "poisson", "exposure": "people"}])
def test_terms_that_multiply_are_drawn_as_factors_without_the_model_too(errors, tmp_path):
    people = np.linspace(2.0, 3.0, 40) if isinstance(errors, dict) else np.ones(40)
    run(seasonal(errors), covariates={"people": people}).save(tmp_path / "result.h5")
    result = smc.load(tmp_path / "result.h5")
    axes = plotting.decomposition(result)
    np.testing.assert_allclose(drawn(axes[0], "median"), people * np.exp(result.smoothed.median("fitted")))
    np.testing.assert_allclose(drawn(axes[1], "median"), people * np.exp(result.smoothed.median("trend")))
    np.testing.assert_allclose(drawn(axes[2], "median"), np.exp(result.smoothed.median("seasonal")))
    assert axes[2].get_ylabel() == "factor"
    assert len(axes) == 4 + (errors == "lognormal")
    np.testing.assert_allclose(drawn(result.plot("fitted", data=False), "median"), result.smoothed.median("fitted"))


def test_log_odds_are_drawn_as_expected_successes():
    result = run(models.Trend(tau2=0.05, errors={"kind": "binomial", "trials": 20}))
    np.testing.assert_allclose(drawn(result.plot(), "median"), 20 / (1 + np.exp(-result.smoothed.median("level"))))


@pytest.fixture(scope="module")
def switching():
    switch = smc.Switch({"_calm": {"sigma": 0.3}, "$loud$": {"sigma": 3.0}})
    return run(smc.SelfOrganizing(smc.Switching(Walk(), noise=switch), tau=smc.Unknown(Uniform(-1, 0), "log10", 0.01)))


def test_regimes_stack_to_one_under_their_own_names(switching):
    (ax,) = plotting.regimes(switching)
    corners = ax.collections[0].get_paths()[0].vertices
    tops = [corners[corners[:, 0] == t, 1].max() for t in range(1, 41)]
    np.testing.assert_allclose(tops, switching.smoothed.mean("noise.$loud$"))
    assert ax.collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1)
    assert {"_calm", "$loud$"} <= set(texts_shown(ax.figure))


def test_parameters_are_found_inside_wrappers(switching):
    (ax,) = plotting.parameters(switching, stage="filtered")
    np.testing.assert_array_equal(drawn(ax, "median"), switching.filtered.median("log10_tau"))
    assert "P(noise._calm)" in str(switching)


def test_the_overview_suits_the_model(switching):
    checks = ["One-step residuals", "Particles that count"]
    figure = plotting.overview(switching, switching.forecast(3))
    assert titles(figure.axes) == [
        "Smoothed x",
        "Smoothed regime of noise",
        "Smoothed log10_tau",
        *checks,
        "Forecast of y",
    ]
    volatile = plotting.overview(run(models.StochasticVolatility()))
    assert titles(volatile.axes) == ["Data", "Smoothed h", "Smoothed volatility", *checks]
    assert len(plotting.overview(run(Walk(), predicted=False, filtered=False, components=[])).axes) == 3


def test_nothing_in_a_crowded_overview_overlaps():
    result = run(smc.SelfOrganizing(seasonal("lognormal"), {"seasonal.tau2": smc.Unknown(Uniform(-5, -3), "log10")}))
    figure = plotting.overview(result, result.forecast(4))
    figure.draw_without_rendering()
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert len(boxes) == 9
    assert all(box.count_overlaps(boxes) == 1 and figure.bbox.contains(*box.max) for box in boxes)


def test_the_density_is_the_normal_one():
    result = exact.kalman(Walk(), Y, density=True)
    mesh = plotting.density(result).collections[0]
    edges, (_, means, deviations) = mesh.get_coordinates()[:, 0, 1], posterior(Y)
    expected = stats.norm.pdf((edges[1:] + edges[:-1])[:, None] / 2, means[1:], deviations[1:])
    np.testing.assert_allclose(mesh.get_array(), expected, atol=0.005)
    assert "density" in texts_shown(plotting.density(result, surface=True).figure)


INDEXES = {
    "periods": (QUARTERS[:5], np.datetime64("2002-04-01")),
    "zoned": (pd.date_range("2024-01-01", periods=5, freq="h", tz="Asia/Tokyo"), np.datetime64("2024-01-01T05")),
    "years": (pd.Index(range(1871, 1876)), 1876),
    "default": (pd.RangeIndex(5), 5),
    "uneven": (pd.Index([1, 2, 4, 8, 16]), 6),
    "words": (pd.Index(list("abcde")), 6),
    "far future": (pd.period_range("9995", periods=5, freq="Y"), 6),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_a_fan_follows_its_data_on_any_index(kind):
    index, first = INDEXES[kind]
    forecast = exact.kalman(Walk(), pd.Series(Y, index)).forecast(2)
    ax = forecast.plot()
    before, after = (next(line for line in ax.lines if line.get_label() == name) for name in ("data", "median"))
    assert before.get_xdata()[-1] < after.get_xdata()[0] == first
    np.testing.assert_array_equal(after.get_ydata(), forecast.quantile("y", 0.5))
    assert "smoothed" in legend(forecast.plot("x"))


def test_diagnostics_show_the_records():
    result = run(Walk())
    weights, residuals, histogram, correlations = plotting.diagnostics(result)
    np.testing.assert_array_equal(drawn(weights, "ESS"), result.ess)
    np.testing.assert_array_equal(dots(weights)[0][result.resampled], result.distinct[result.resampled])
    scores = stats.norm.ppf(result.residuals)
    np.testing.assert_allclose(dots(residuals)[0], scores)
    heights = [bar.get_height() for bar in histogram.containers[0]]
    np.testing.assert_allclose(heights, np.histogram(result.residuals, 5, (0, 1), density=True)[0])
    assert correlations.patches[0].get_height() == pytest.approx(np.corrcoef(scores[1:], scores[:-1])[0, 1], abs=0.03)


@pytest.mark.parametrize("name", ["$x_1$", r"cost $\nonsense{$", r"a\$b", "_hidden", "<b>&"])
def test_a_name_stays_text(name):
    y = pd.Series(Y, pd.Index([name, *"bcde"], name=name), name=name)
    ax = exact.kalman(Walk(), y).plot(label=name)
    assert texts_shown(ax.figure).count(name) == 4


@pytest.mark.parametrize("y", [[1.0], [np.nan, np.nan], [2.0, 2.0, 2.0]])
def test_the_least_data_can_be_drawn(y):
    result = run(Walk(), y, density=True)
    for figure in (plotting.overview(result, result.forecast(1)), plotting.density(result).figure):
        assert np.isfinite([ax.get_ylim() for ax in figure.axes]).all()


def test_a_fixed_point_smoother_is_not_taken_for_a_path():
    pipeline = smc.Pipeline(Walk()).particles(100).seed(1).compile(False).smoother("fixed-point", at=3)
    result = pipeline.summaries(density=True).run(Y)
    assert titles(plotting.overview(result).axes) == ["Filtered x", "Particles that count"]
    assert np.isnan(drawn(result.plot(stage="smoothed"), "median")).tolist() == [True, True, False, False, False]
    assert plotting.density(result, stage="smoothed").collections[0].get_array().shape[1] == 3


def test_a_long_series_keeps_its_extremes_in_a_small_polygon():
    y = np.zeros(20_000)
    y[12_345] = 50
    result = exact.kalman(Walk(), y, smooth=False, predicted=False, quantiles=[0.1, 0.9])
    corners = result.plot().collections[0].get_paths()[0].vertices
    assert len(corners) < 9000
    assert corners[:, 1].max() == result.filtered.quantile("x", 0.9).max()


def test_one_axes_is_divided_among_the_panels():
    figure, (left, right) = pyplot.subplots(1, 2)
    axes = plotting.decomposition(exact.kalman(seasonal("normal"), np.full(12, 3.0)), axes=right)
    assert figure.axes == [left, *axes]
    assert all(ax.get_position().x0 > 0.5 for ax in axes)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r: r.plot("xx"), UnknownNameError, "Did you mean 'x'"),
        (lambda r: r.plot(stage="smooth"), UnknownNameError, "Did you mean 'smoothed'"),
        (lambda r: r.plot(data="z"), UnknownNameError, "no column 'z'"),
        (lambda r: r.plot(ax=pyplot.figure()), OptionError, "one matplotlib Axes"),
        (lambda r: plotting.bands(r.forecast(1)), OptionError, "takes a Result"),
        (plotting.forecast, OptionError, r"result.forecast\(steps\)"),
        (plotting.density, NotKeptError, "density=True"),
        (plotting.diagnostics, NotKeptError, "residuals=True"),
        (plotting.ess, NotKeptError, "by particles"),
        (plotting.decomposition, UnsupportedError, "pass their names"),
        (plotting.regimes, UnsupportedError, "Switching"),
        (plotting.chains, OptionError, "inference.pmmh"),
        (lambda r: plotting.parameters(r, "x", axes=pyplot.subplots(2)[1]), OptionError, "1 panel"),
    ],
)
def test_a_mistake_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call(exact.kalman(Walk(), Y, residuals=False))


@pytest.mark.parametrize(
    ("roles", "message"), [({"fited": "x"}, "'fitted'"), ({"link": "exp"}, "logit"), (3, "mapping")]
)
def test_wrong_roles_are_refused_before_the_run(roles, message):
    class Wrong(Walk):
        def roles(self):
            return roles

    with pytest.raises(ModelError, match=message):
        smc.Pipeline(Wrong()).compile(False).start().update(1.0)


def test_matplotlib_is_optional_and_asked_for_by_name():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import smcframe as smc, smcframe.plotting\n"
        "result = smc.exact.kalman('trend', [1.0, 2.0]); str(result)\n"
        "try: result.plot()\n"
        "except smc.errors.MissingDependencyError as error: print(error)"
    )
    assert "smcframe[plot]" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_a_trend_that_passes_through_one_is_no_factor():
    y = np.geomspace(0.3, 3, 40) * np.resize([1.1, 0.95, 0.9, 1.05], 40)
    result = smc.exact.kalman(models.suited(models.seasonal, y, period=4, errors="lognormal"), y)
    assert [ax.get_ylabel() for ax in plotting.decomposition(result)[1:3]] == ["y", "factor"]


@attrs.frozen
class Ring(smc.Model):
    """A smooth field, of which one place is observed. Its neighbours follow the data too."""

    def initial(self, step):
        return {"u": Normal(np.zeros((4, 1)), 1.0)}

    def transition(self, x, step):
        shared = step.draw(Normal(0.0, 1.0))
        return {"u": Normal(0.5 * x["u"] + 0.4 * np.roll(x["u"], 1, 0) + shared, 0.1)}

    def observation(self, x, step):
        return {"gauge": Normal(x["u"][1], 0.3)}


@pytest.mark.parametrize("has_model", [True, False])
def test_the_data_are_drawn_only_on_the_row_that_they_observe(has_model):
    result = smc.exact.kalman(Ring(), smc.simulate(Ring(), 60, seed=1).observations)
    result = result if has_model else attrs.evolve(result, model=None)
    assert [result.plot(f"u[{row}]").get_ylabel() for row in range(4)] == ["u[0]", "gauge", "u[2]", "u[3]"]
