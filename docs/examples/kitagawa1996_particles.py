"""Kitagawa (1996), Table 1: how the filter's error falls with the number of particles."""

import numpy as np
import recipes
from gallery import Example, panels, title
from scipy import stats

from smcframe import exact
from smcframe_models import Trend

PAPER = {
    "D1": [0.1060, 0.0544, 0.0276, 0.0145, 0.0072, 0.0038, 0.0023, 0.0011, 0.0007, 0.0005],
    "D2": [0.0471, 0.0372, 0.0281, 0.0201, 0.0171, 0.0096, 0.0098, 0.0060, 0.0048, 0.0029],
}

example = Example(__doc__)
y, _ = example.data(recipes.steps_1996)
model, edges = Trend(tau2=1.22e-2, sigma2=1.043), np.linspace(-4, 4, 101)
kalman = exact.kalman(model, y).filtered
mean, std = kalman.mean("level"), kalman.std("level")
exact_shares = np.diff(stats.norm.cdf(edges, mean[:, None], std[:, None]))

rows = []
for doublings in example.size(small=(0, 3, 6), paper=range(10)):
    online, shares = example.pipeline(model, 100 * 2**doublings).summaries(quantiles=()).start(), []
    for value in y:
        online.update(value)
        cloud = online.particles
        shares.append(np.histogram(cloud["level"], edges, weights=cloud.weights)[0])
    d1 = np.sum((exact_shares - shares) ** 2 * exact_shares)
    d2 = np.mean(np.abs(online.result().filtered.mean("level") - mean))
    printed = {f"{name}, paper": values[doublings] for name, values in PAPER.items()}
    rows.append({"m": cloud.size, "D1": d1, "D2": d2} | printed)
table = example.table(rows)

figure, axes = panels(1, 2, height=2.8)
for ax, (name, meaning) in zip(axes, {"D1": "histograms", "D2": "means"}.items(), strict=True):
    ax.loglog(table[name], "o-", label="here")
    ax.loglog(table[f"{name}, paper"], "s--", color="0.5", label="paper")
    ax.set_xlabel("particles")
    title(ax, f"{name}: error of the {meaning}", legend=True)
example.save(figure)
