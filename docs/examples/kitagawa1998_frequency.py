"""Kitagawa (1998), Figure 7: the likelihood has many peaks in the frequency of the input."""

import numpy as np
import recipes
from gallery import Example, panels, title

import smcframe_models as models
from smcframe import inference

example = Example(__doc__)
y, _ = example.data(recipes.growth_1998)
particles, spacing = example.size(small=(3000, 0.1), paper=(100_000, 0.01))
frequencies = np.arange(0.6, 1.801, spacing).round(2)
pipeline = example.pipeline(models.self_organizing_growth(), particles)
search = inference.grid_search(pipeline, y, {"frequency": frequencies})
example.grids({"six unknowns": (search.axes, search.parameters)})

heights = search.surface
peaks = np.sum((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]))
table = example.table([{"best frequency": search.parameters["frequency"], "paper": 1.2, "local maxima": peaks}])

figure, ax = panels(1, height=3.0)
ax.plot(frequencies, heights, ".-")
ax.set_xlabel("frequency")
title(ax, "Log-likelihood with six other unknowns")
example.save(figure)
