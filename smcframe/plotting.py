"""Plots in matplotlib. Each function takes the axes to draw on, or makes them, and returns them."""

from smcframe.result.plotting import (
    autocorrelation,
    bands,
    calibration,
    chains,
    decomposition,
    density,
    diagnostics,
    ess,
    forecast,
    grid,
    overview,
    parameters,
    profile,
    regimes,
    residuals,
)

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
