"""Components with several axes, and the ways of saying where they lie."""

import attrs
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import smcframe as smc
from smcframe import distributions as d
from smcframe import errors, exact, plotting
from smcframe.distributions import Noise
from support.fields import Ring
from support.sketch import sketch

GRID = np.stack(np.meshgrid(np.arange(3), np.arange(4), indexing="ij"), axis=-1)


@attrs.frozen
class Sheet(smc.Model):
    """The same model, as a field of 3 by 4 or as a vector of 12."""

    shape: tuple = (3, 4)

    def initial(self, step):
        return {"x": d.Normal(np.zeros((*self.shape, 1)), 1.0)}

    def transition(self, x, step):
        sheet = x["x"].reshape(3, 4, -1)
        return {"x": d.Normal((0.5 * sheet + 0.3 * np.roll(sheet, 1, axis=1)).reshape(*self.shape, -1), 0.5)}

    def observation(self, x, step):
        return d.Normal(x["x"], 1.0)

    def derived(self, x, step):
        return {"double": 2 * x["x"]}

    def sites(self):
        where = GRID.reshape(*self.shape, 2)
        return smc.Sites(states={"x": where}, observed=where, period=(None, 4))


Y = smc.simulate(Sheet(), 4, seed=1).observations
Y[1, 2] = np.nan


def run(model, method="letkf", y=Y, **options):
    options = {"letkf": {"radius": 1.0}}.get(method, {}) | options
    pipeline = smc.Pipeline(model).method(method, **options).particles(40).seed(1).compile(model != Sheet((12,)))
    return pipeline.smoother("fixed-lag", lag=2).summaries(covariance=True, residuals=True).run(y)


@pytest.mark.filterwarnings("ignore:The weights collapsed")
@pytest.mark.parametrize("method", [None, "letkf", "block"])
def test_a_field_has_the_numbers_of_the_flattened_vector(method):
    field, vector = run(Sheet(), method, Y.reshape(4, 3, 4)), run(Sheet((12,)), method)
    assert field.smoothed.quantile("double").shape == (4, 3, 4, 7)
    assert field.particles()["x"].shape == (3, 4, 40)
    for found, expected in ((field, vector), (field.forecast(2), vector.forecast(2))):
        for key, column in expected.columns.items():
            np.testing.assert_allclose(found.columns[key].reshape(column.shape), column, atol=1e-12, err_msg=str(key))
    np.testing.assert_array_equal(field.filtered.mean("x[1][2]"), vector.filtered.mean("x[6]"))
    np.testing.assert_allclose(field.filtered.covariance("x[1]"), vector.filtered.covariance("x")[:, 4:8, 4:8])


def test_the_unscented_filter_takes_a_field():
    found, truth = exact.unscented_kalman(Sheet(), Y), exact.kalman(Sheet((12,)), Y)
    np.testing.assert_allclose(found.smoothed.std("x").reshape(4, 12), truth.smoothed.std("x"))


def test_each_cell_of_a_field_has_its_own_shortfall():
    total = run(Sheet()).forecast(2).total("x", n=60)
    np.testing.assert_allclose(total.expected_shortfall(0.05), np.sort(total.draws, axis=0)[:3].mean(axis=0))


def test_a_field_goes_through_files_frames_and_pictures(tmp_path):
    result = run(Sheet())
    result.save(tmp_path / "result.h5")
    means = result.smoothed.mean("x")
    np.testing.assert_array_equal(smc.load(tmp_path / "result.h5").smoothed.mean("x"), means)
    for dataset in (result.to_xarray(), xr.load_dataset(tmp_path / "result.h5", engine="h5netcdf")):
        assert dataset["smoothed_mean_x"].dims == ("time", "x_row", "x_column")
        np.testing.assert_array_equal(dataset["smoothed_mean_x"], means)
    np.testing.assert_array_equal(result.to_frame()["smoothed_mean_x[2][1]"], means[:, 2, 1])
    assert "x[2][3]" in str(result)
    pyplot.switch_backend("agg")
    np.testing.assert_array_equal(plotting.field(result, "x").collections[0].get_array(), means.reshape(4, 12).T)
    np.testing.assert_array_equal(plotting.field_map(result, "x", 2).images[0].get_array(), means[1])
    np.testing.assert_array_equal(
        plotting.field_map(run(Sheet((12,))), "x").collections[0].get_offsets(), GRID.reshape(12, 2)
    )
    assert plotting.diagnostics(result)[1].get_title("left") == "Rank histogram"
    pyplot.close("all")


@pytest.mark.parametrize(
    "law", [d.Gamma, d.Poisson, d.LogNormal, lambda a: d.StudentT(3, a), lambda a: d.Truncated(d.Normal(a, 1), 0)]
)
def test_each_row_of_a_field_has_a_draw_of_its_own(law):
    parameter = 1 + np.arange(48.0)[:, None]
    found = law(parameter.reshape(6, 8, 1)).sample(Noise(1, 2, 3, 5))
    np.testing.assert_array_equal(found.reshape(48, 5), law(parameter).sample(Noise(1, 2, 3, 5)))


def test_normals_that_are_filled_across_the_rows_are_those_at_their_addresses():
    noise = Noise(1, 2, 3, 5)
    np.testing.assert_array_equal(Noise(1, 2, 3, 5).normal((45,)), [noise.normal() for _ in range(45)])


def ring_with(**sites):
    return sketch(Ring().initial, Ring().transition, Ring().observation, sites=lambda self: smc.Sites(**sites))


def test_coordinates_a_function_and_a_matrix_give_the_same_analysis():
    def around(a, b):
        return np.minimum(abs(a - b), 6 - abs(a - b))

    where, y = np.arange(6), Y[:, :6]
    models = [
        ring_with(states={"x": where - 9}, observed=where + 3, period=6),
        ring_with(states={"x": where}, observed=where, distance=around),
        ring_with(distance=around(where[:, None], where)),
    ]
    expected = smc.Pipeline(Ring()).method("letkf", radius=1.2).particles(8).seed(1).compile(False)
    for model in models:
        found = smc.Pipeline(model).method(expected.plan.method).particles(8).seed(1).compile(False).run(y)
        np.testing.assert_allclose(found.filtered.mean(), expected.run(y).filtered.mean(), atol=1e-12)


@pytest.mark.parametrize(
    ("sites", "words"),
    [
        ({"states": {"z": range(6)}, "observed": range(6)}, "places 'z', which is not a component"),
        ({"states": {"x": range(5)}, "observed": range(6)}, r"shape \(5,\)"),
        ({"states": {"x": range(6)}, "observed": np.ones((6, 2))}, "numbers of coordinates"),
        ({"states": {"x": range(6)}, "observed": range(6), "distance": lambda a, b: 1.0}, "for each pair"),
        ({"states": {"x": range(6)}, "observed": range(6), "period": 0}, "positive length"),
    ],
)
def test_sites_that_do_not_fit_are_refused(sites, words):
    with pytest.raises(errors.ModelError, match=words):
        smc.Pipeline(ring_with(**sites)).method("letkf", radius=1).particles(8).compile(False).run(Y[:, :6])


def test_a_field_that_is_called_sites_stays_the_models_own():
    @attrs.frozen
    class Own(Ring):
        sites: float = 3.0

    wrapped = smc.Pipeline(smc.SelfOrganizing(Own(), level=smc.Unknown(d.Normal(0, 1)))).set(sites=4.0)
    assert wrapped.get("sites") == 4.0
    assert np.isfinite(wrapped.method("etkf").particles(8).compile(False).log_likelihood(Y[:, :6]))
