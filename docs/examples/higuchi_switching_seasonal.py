"""Higuchi's evolutionary model, section 6 and Figures 5 to 7: a quarterly series switches its trend and season."""

import numpy as np
import recipes
from gallery import Example, panels, title

import smcframe_models as models
from smcframe import plotting

example = Example(__doc__)
y, _ = example.data(recipes.quarterly_consumption, positive=True)
y = np.log(y).rename("log")
model = models.suited(models.switching_seasonal, y, period=4)
pipeline = example.pipeline(model, example.size(small=5000, paper=100_000)).smoother("fixed-lag", lag=20)
names = ["trend", "seasonal", "growth.level", "growth.slope", "season.difference", "season.sum"]
result = pipeline.summaries(components=names, predicted=False, filtered=False).run(y)

first_order, change = result.smoothed.mean("growth.level")[1:], np.diff(result.smoothed.mean("trend"))
change /= change.max()
groups = {"first order likelier": first_order > 0.5, "second order likelier": first_order <= 0.5}
table = example.table(
    [
        {"quarters": name, "count": rows.sum(), "mean change of the trend": change[rows].mean() if rows.any() else None}
        for name, rows in groups.items()
    ]
)

figure, axes = panels(4, height=1.9, sharex=True)
plotting.bands(result, "trend", data=True, ax=axes[0])
plotting.bands(result, "seasonal", data=False, ax=axes[2])
plotting.regimes(result, axes=axes[[1, 3]])
example.save(figure)

figure, ax = panels(1, height=2.8)
ax.plot(change, first_order, "o", markersize=4)
ax.set(xlabel="change of the trend, over its greatest", ylabel="probability")
title(ax, "The first-order trend, against growth")
example.save(figure, "growth")
