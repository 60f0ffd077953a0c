"""Kitagawa (1996), Figure 1: one step of the filter, with 100 and with 1,000 particles."""

import numpy as np
from gallery import Example, panels, title

from smcframe import exact, resamplers
from smcframe_models import Trend

example = Example(__doc__, takes_data=False)
model, y = Trend(noise="cauchy", tau2=0.01, sigma2=1.0), [2.0]
truth = exact.grid(model, y, {"level": (-12, 12)}, 1200, density={"level": (-4, 4)})

figure, axes = panels(2, 3, sharex=True, sharey=True)
rows, rng = [], np.random.default_rng(example.options.seed)
for m, row in zip((100, 1000), axes, strict=True):
    cloud = example.pipeline(model, m).run(y).particles(1)
    x, equal = cloud["level"], np.full(m, 1 / m)
    resampled = x[resamplers.Multinomial().ancestors(cloud.weights, m, rng)]
    stages = [("Predictor", x, equal), ("Filter", x, cloud.weights), ("Resampled", resampled, equal)]
    for ax, (name, values, weights) in zip(row, stages, strict=True):
        summary = truth.predicted if name == "Predictor" else truth.filtered
        ax.hist(values, np.arange(-4, 4.1, 0.4), weights=weights / 0.4, alpha=0.45)
        ax.vlines(values, 0, 0.02 * m * weights, color="C0", lw=0.4)
        ax.plot(*(each[0] for each in summary.density("level")), color="black")
        ax.set(xlim=(-4, 4), xlabel="$x_1$")
        title(ax, f"{name}, m = {m:,}")
    rows.append({"m": m, "filter mean": cloud.weights @ x, "resampled": resampled.mean()})

table = example.table([row | {"exact": truth.filtered.mean("level")[0]} for row in rows])
example.save(figure)
