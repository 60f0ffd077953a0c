"""Kitagawa (1998), equations 45 to 50: the same adjustment with the factors themselves in a nonlinear state."""

import numpy as np
import recipes
from gallery import Example, curve, distance, panels, points, title

import smcframe_models as models

example = Example(__doc__)
y, _ = example.data(recipes.monthly_sales, positive=True)
y = y[: example.size(small=72, paper=len(y))]


def smoothed(make, names):
    pipeline = example.pipeline(models.suited(make, y, period=12), example.size(small=4000, paper=100_000))
    pipeline = pipeline.smoother("fixed-lag", lag=25)
    result = pipeline.summaries(components=names, quantiles=[0.5], predicted=False, filtered=False).run(y)
    return result.log_likelihood, [result.smoothed.median(name) for name in names]


nonlinear, factors = smoothed(models.nonlinear_seasonal, ["trend_factor", "seasonal_factor"])
linear, logs = smoothed(models.multiplicative_seasonal, ["trend", "seasonal"])
names = ("trend, % apart", "season, % apart")
apart = {name: 100 * distance(np.log(a), b) for name, a, b in zip(names, factors, logs, strict=True)}
table = example.table(
    [{"state": "logs", "log-likelihood": linear}, {"state": "factors", "log-likelihood": nonlinear} | apart]
)

figure, axes = panels(2, height=2.4, sharex=True)
points(axes[0], y)
for ax, text, factor, log in zip(axes, ("Trend", "Seasonal factor"), factors, logs, strict=True):
    curve(ax, factor, "state of factors", lw=1.6)
    curve(ax, np.exp(log), "state of logs", "C1", linestyle="--")
    title(ax, text, legend=ax is axes[0])
axes[1].set_xlabel("month")
example.save(figure)
