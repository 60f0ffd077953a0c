"""Plots in matplotlib. Each function takes the axes to draw on, or makes them, and returns them."""

from smcframe.plotting._forecasts import forecast
from smcframe.plotting._states import bands

__all__ = ["bands", "forecast"]
