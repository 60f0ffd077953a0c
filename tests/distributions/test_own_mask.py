"""A distribution of the user's own always gets the mask that the manual promises."""

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import distributions as d
from support.compiling import toy


@attrs.frozen
class Masked(d.Distribution):
    loc: object

    def log_prob(self, value):
        return d.Normal(self.loc, 1.0).log_prob(value)

    def total_log_prob(self, value, observed):
        assert observed.shape == (2, 1)
        return np.where(observed, self.log_prob(value), 0.0).sum(axis=0)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("wrap", [lambda one: one, lambda one: d.Mixture([0.5, 0.5], [one, one])])
def test_whole_rows_and_partly_missing_ones_have_a_mask(compiled, wrap):
    model = toy(lambda x, s: {"v": x["v"]}, lambda x, s: wrap(Masked(x["v"])), lambda s: {"v": np.ones((2, 1))})
    y = np.array([[0.5, 2.0], [np.nan, -1.0], [3.0, 0.0]])
    found = smc.Pipeline(model).particles(10).compile(compiled).log_likelihood(y)
    assert found == pytest.approx(np.nansum(stats.norm.logpdf(y, 1.0)))
