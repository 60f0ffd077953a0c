"""Kitagawa (1998), section 4.2 and Figures 3 and 4: a seismic signal drawn out of background noise."""

import numpy as np
import recipes
from gallery import Example, curve, distance, panels, title, true_curve

import smcframe_models as models
from smcframe import inference, plotting

NAMES = {"background": "Background", "signal": "Signal", "log10_signal.tau2": "log10 of the signal's tau2"}

example = Example(__doc__)
y, truth = example.data(recipes.seismogram)
y, particles = np.asarray(y), example.size(small=1000, paper=10_000)
variants = {"Gaussian walk": 0.0, "walk with leaps": 0.01}  # the paper's model, and the library's default

figure, axes = panels(4, height=1.8, sharex=True)
rows = []
for color, (label, arrivals) in zip(("C1", "C0"), variants.items(), strict=True):
    model = models.suited(models.seismic, y, walk=np.sqrt(0.008), arrivals=arrivals)
    pipeline = example.pipeline(model, particles).smoother("fixed-lag", lag=20)
    result = pipeline.summaries(components=NAMES, quantiles=[0.5], predicted=False, filtered=False).run(y)
    medians = {name: result.smoothed.median(name) for name in NAMES}
    for ax, name in zip(axes[1:], NAMES, strict=True):
        curve(ax, medians[name], label, color, lw=0.6)
    level = medians["log10_signal.tau2"]
    arrival = np.argmax(level > level.max() - 1.5)
    rows.append(
        {
            "model": label,
            "log-likelihood": result.log_likelihood,
            "arrival": arrival + 1,
            "log10 tau2 before": np.median(level[: arrival + 1]),
            "at its peak": level.max(),
            "signal error": distance(medians["signal"], truth.get("signal")),
        }
    )
paper = {"model": "paper", "arrival": 630, "log10 tau2 before": "below -3", "at its peak": "0 to 1"}
table = example.table([*rows, paper])

curve(axes[0], y, color="0.25", lw=0.5)
true_curve(axes[3], truth.get("log10_signal.tau2"))
for ax, text in zip(axes, ["The record", *NAMES.values()], strict=True):
    title(ax, text, legend=ax is axes[3])
example.save(figure)


def walking(xi2):
    model = models.suited(models.seismic, y, walk=np.sqrt(xi2), arrivals=0)
    return example.pipeline(model, example.size(small=500, paper=100_000))


search = inference.grid_search(walking, y, {"xi2": 0.008 * 2.0 ** np.arange(-2, 6, example.size(small=3, paper=1))})
example.table([{"best xi2": search.parameters["xi2"], "paper": 0.008}], "walk")
example.save(plotting.grid(search).figure, "walk")
