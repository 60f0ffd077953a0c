"""Plots in matplotlib. Each function takes the axes to draw on, or makes them, and returns them.

To read the code, start at `states.bands`. `canvas`, `time` and `ribbons` do the drawing, and `choosing` decides what
to draw by default.
"""

from smcframe.result.plotting.densities import density
from smcframe.result.plotting.diagnostic_plots import (
    autocorrelation,
    calibration,
    diagnostics,
    ess,
    ranks,
    residuals,
    spread,
)
from smcframe.result.plotting.fields import field, field_map
from smcframe.result.plotting.fits import chains, grid, profile
from smcframe.result.plotting.panels import decomposition, overview, parameters, regimes
from smcframe.result.plotting.states import bands, forecast

__all__ = [
    "autocorrelation",
    "bands",
    "calibration",
    "chains",
    "decomposition",
    "density",
    "diagnostics",
    "ess",
    "field",
    "field_map",
    "forecast",
    "grid",
    "overview",
    "parameters",
    "profile",
    "ranks",
    "regimes",
    "residuals",
    "spread",
]
