"""Higuchi's evolutionary model, section 5.1 and Figures 1 and 2: when is the observation noisy?"""

import numpy as np
import recipes
from gallery import Example, curve, distance, panels, points, title, true_curve

import smcframe_models as models

example = Example(__doc__)
y, truth = example.data(recipes.switching_noise)
# The model's defaults are the paper's priors, which suit its series and no other.
model = models.switching_variances() if truth else models.suited(models.switching_variances, y)
pipeline = example.pipeline(model, example.size(small=3000, paper=50_000)).smoother("fixed-lag", lag=20)
result = pipeline.summaries(components=["level", "observation.noisy"], quantiles=()).run(y)

regime, rows = truth.get("observation.noisy"), []
for stage in (result.filtered, result.smoothed):
    right = None if regime is None else np.mean((stage.mean("observation.noisy") > 0.5) == regime)
    error = distance(stage.mean("level"), truth.get("level"))
    rows.append({"stage": stage.stage, "error of the level": error, "share of regimes right": right})
table = example.table(rows)

figure, (above, below) = panels(2, height=2.4, sharex=True)
points(above, y)
true_curve(above, truth.get("level"))
curve(above, result.smoothed.mean("level"), "smoothed", lw=1.5)
title(above, "Level", legend=True)
if regime is not None:
    below.fill_between(np.arange(1, len(y) + 1), regime, step="mid", color="0.85", label="truly noisy")
curve(below, result.smoothed.mean("observation.noisy"), "smoothed")
title(below, "Probability of the noisy regime", legend=True)
example.save(figure)
