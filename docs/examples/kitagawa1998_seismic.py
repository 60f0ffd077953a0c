"""Kitagawa (1998), section 4.2 and Figures 3 and 4: a seismic signal drawn out of background noise."""

import numpy as np
import recipes
from gallery import Example, curve, distance, panels, title, true_curve

import smcframe as smc
import smcframe_models as models
from smcframe import inference, plotting

NAMES = {"background": "Background", "signal": "Signal", "log10_signal.tau2": "log10 of the signal's tau2"}

example = Example(__doc__)
y, truth = example.data(recipes.seismogram)
steps, particles = example.size(small=(1000, 1000), paper=(len(y), 10_000))
y, truth = np.asarray(y)[:steps], {name: each[:steps] for name, each in truth.items()}
options = models.seismic.suited_to(y)
example.table(
    [
        {"part": name, "order": len(options[f"{name}.coefficients"]), "variance": options.get(f"{name}.tau2")}
        | {"coefficients": ", ".join(f"{each:.2f}" for each in options[f"{name}.coefficients"])}
        for name in ("background", "signal")
    ]
    + [{"part": "white noise", "variance": options["sigma2"]}],
    "fit",
)


def seismic(xi2=0.008, arrivals=0.0):
    return smc.bind(models.seismic(walk=np.sqrt(xi2), arrivals=arrivals), options)


def described(level):
    arrival = np.argmax(10**level > 2 * options["background.tau2"])
    return {"arrival": arrival + 1, "log10 tau2 before": np.median(level[: arrival + 1]), "at its peak": level.max()}


variants = {
    "Gaussian walk, rao-blackwell": example.pipeline(seismic(), 500).proposal("rao-blackwell"),
    "Gaussian walk": example.pipeline(seismic(), particles),
    "walk with leaps": example.pipeline(seismic(arrivals=0.01), particles),
}
figure, axes = panels(4, height=1.8, sharex=True)
rows = []
for color, (label, pipeline) in zip(("C0", "C1", "C2"), variants.items(), strict=True):
    pipeline = pipeline.smoother("fixed-lag", lag=20)
    result = pipeline.summaries(components=NAMES, quantiles=[0.5], predicted=False, filtered=False).run(y)
    medians = {name: result.smoothed.median(name) for name in NAMES}
    for ax, name in zip(axes[1:], NAMES, strict=True):
        if ax is axes[3] or not rows:
            curve(ax, medians[name], label, color, lw=0.6)
    rows.append(
        {"model": label, "m": result.settings["particles"], "log-likelihood": result.log_likelihood}
        | described(medians["log10_signal.tau2"])
        | {"signal error": distance(medians["signal"], truth.get("signal"))}
    )
if truth:
    rows.append({"model": "truth"} | described(truth["log10_signal.tau2"]))
paper = {"model": "paper", "m": 10_000, "arrival": 630, "log10 tau2 before": "below -3", "at its peak": "0 to 1"}
table = example.table([*rows, paper])

curve(axes[0], y, color="0.25", lw=0.5)
true_curve(axes[3], truth.get("log10_signal.tau2"))
for ax, text in zip(axes, ["The record", *NAMES.values()], strict=True):
    title(ax, text, legend=ax is axes[3])
example.save(figure)


def walking(xi2):
    return example.pipeline(seismic(xi2), example.size(small=500, paper=100_000))


search = inference.grid_search(walking, y, {"xi2": 0.008 * 2.0 ** np.arange(-2, 6, example.size(small=3, paper=1))})
example.grids({"Gaussian walk": (search.axes, search.parameters)})
example.save(plotting.grid(search).figure, "walk")
