import numpy as np
import pytest
from scipy import stats

from smcframe import exact
from smcframe.errors import ImpossibleObservationError
from smcframe_models import Trend

OPTIONS = {"order": 2, "tau2": 0.001, "sigma2": 0.04, "x0_mean": 3.0}
PLAIN, LOGS = Trend(**OPTIONS), Trend(**OPTIONS, errors="lognormal")
Y = np.exp(3 + 0.02 * np.arange(30) + np.random.default_rng(0).normal(0, 0.2, 30))
Y[7] = np.nan


def test_log_normal_observations_are_filtered_as_their_logs():
    result, of_logs = exact.kalman(LOGS, Y), exact.kalman(PLAIN, np.log(Y))
    assert exact.is_linear_gaussian(LOGS, Y)
    assert result.log_likelihood == pytest.approx(of_logs.log_likelihood - np.nansum(np.log(Y)))
    assert exact.kalman_log_likelihood(LOGS, Y) == result.log_likelihood
    np.testing.assert_allclose(result.smoothed.mean("level"), of_logs.smoothed.mean("level"))
    np.testing.assert_allclose(result.residuals, of_logs.residuals)


def test_their_forecast_is_log_normal():
    found = exact.kalman(LOGS, Y, density=True).forecast(3).observations
    logs = exact.kalman(PLAIN, np.log(Y)).forecast(3).observations
    law = stats.lognorm(logs.std(), scale=np.exp(logs.mean()))
    np.testing.assert_allclose([found.mean(), found.std()], [law.mean(), law.std()])
    np.testing.assert_allclose(found.quantile().T, law.ppf(np.array(found.probabilities)[:, None]))
    np.testing.assert_allclose(found.mode(), np.exp(logs.mean() - logs.variance()), rtol=0.03)


def test_a_value_that_is_not_positive_is_impossible():
    y = np.where(np.arange(30) == 4, 0.0, Y)
    assert exact.kalman_log_likelihood(LOGS, y) == -np.inf
    with pytest.raises(ImpossibleObservationError, match=r"step 5 .* must be positive") as caught:
        exact.kalman(LOGS, y)
    assert caught.value.result.log_likelihood == exact.kalman_log_likelihood(LOGS, y[:4])
