"""Plots in matplotlib. Each function takes the axes to draw on, or makes them, and returns them."""

from smcframe.result.plotting.densities import density
from smcframe.result.plotting.diagnostic_plots import autocorrelation, calibration, diagnostics, ess, residuals
from smcframe.result.plotting.fits import chains, grid, profile
from smcframe.result.plotting.forecasts import forecast
from smcframe.result.plotting.overview_figure import overview
from smcframe.result.plotting.panels import decomposition, parameters, regimes
from smcframe.result.plotting.states import bands

__all__ = [
    "autocorrelation",
    "bands",
    "calibration",
    "chains",
    "decomposition",
    "density",
    "diagnostics",
    "ess",
    "forecast",
    "grid",
    "overview",
    "parameters",
    "profile",
    "regimes",
    "residuals",
]
