"""Plots in matplotlib. Each function takes the axes to draw on, or makes them, and returns them."""

from smcframe.plotting._densities import density
from smcframe.plotting._diagnostics import autocorrelation, calibration, diagnostics, ess, residuals
from smcframe.plotting._fits import chains, grid, profile
from smcframe.plotting._forecasts import forecast
from smcframe.plotting._overview import overview
from smcframe.plotting._panels import decomposition, parameters, regimes
from smcframe.plotting._states import bands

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
