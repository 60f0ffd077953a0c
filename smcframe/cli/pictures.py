"""The plots that a run writes."""

from __future__ import annotations

import importlib.util
import io
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from smcframe import plotting
from smcframe.errors import SmcError, warn
from smcframe.result import Forecast, Result

NAMES = ("states.png", "forecast.png", "diagnostics.png", "fit.png", "backtest.png")


def can_draw() -> bool:
    if importlib.util.find_spec("matplotlib") is None:
        warn('There are no plots, since they need matplotlib: pip install "smcframe[plot]".')
        return False
    return True


def png(draw: Callable[[], Any]) -> bytes:
    """The picture of the axes that `draw` returns."""
    from matplotlib import pyplot
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    if not pyplot.get_fignums():
        pyplot.switch_backend("agg")  # no window is wanted, and a display may be set and out of reach
    figure = np.ravel(draw())[0].figure
    stream = io.BytesIO()
    try:
        # `savefig` would draw it twice, the first time for the layout alone.
        figure.set_dpi(130)
        FigureCanvasAgg(figure).print_png(stream, pil_kwargs={"compress_level": 3})
    finally:
        pyplot.close(figure)
    return stream.getvalue()


def drawn(result: Result, forecast: Forecast | None, others: Mapping[str, Callable[[], Any]]) -> dict[str, bytes]:
    """By their files' names. A plot that cannot be made must not cost the user the numbers."""
    if not can_draw():
        return {}
    plots: dict[str, Callable[[], Any]] = {
        "states.png": lambda: plotting.overview(result),
        "diagnostics.png": lambda: plotting.diagnostics(result),
    }
    if forecast is not None:
        plots["forecast.png"] = forecast.plot
    pictures = {}
    for name, draw in {**plots, **others}.items():
        try:
            pictures[name] = png(draw)
        except (SmcError, ValueError, OverflowError) as error:
            warn(f"{name} could not be drawn: {error}")
    return pictures
