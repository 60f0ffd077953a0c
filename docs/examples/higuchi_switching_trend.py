"""Higuchi's evolutionary model, section 5.2 and Figures 3 and 4: flat, sloping and jumping trends compete."""

import numpy as np
import recipes
from gallery import Example, curve, distance, panels, points, title, true_curve

import smcframe_models as models
from smcframe import plotting

REGIMES = ["trend.flat", "trend.slope", "trend.jump"]
STRETCHES = {"flat": np.r_[1:41, 61:101, 102:131, 182:201], "sloping": np.r_[41:61, 131:181], "jumps": np.r_[101, 181]}

example = Example(__doc__)
cases = {f"variance {variance}": recipes.broken_line(variance) for variance in (0.01, 0.25)}
if example.options.data:
    cases = {example.options.data.name: example.data(None)}

figure, axes = panels(2, len(cases), height=2.6, sharex=True, squeeze=False)
rows = []
for (above, below), (label, (y, truth)) in zip(axes.T, cases.items(), strict=True):
    pipeline = example.pipeline(models.suited(models.switching_trend, y), 10_000).smoother("fixed-lag", lag=20)
    result = pipeline.summaries(components=["level", *REGIMES], quantiles=(), predicted=False).run(np.asarray(y))
    level = result.smoothed.mean("level")
    for stretch, steps in (STRETCHES if truth else {"all": np.arange(1, len(y) + 1)}).items():
        shares = {name: result.smoothed.mean(name)[steps - 1].mean() for name in REGIMES}
        error = distance(level[steps - 1], truth["level"][steps - 1]) if truth else None
        rows.append({"mean probability": f"{label}, {stretch}", **shares, "error of the level": error})
    points(above, y)
    true_curve(above, truth.get("level"))
    curve(above, level, "smoothed", lw=1.5)
    title(above, label.capitalize(), legend=True)
    plotting.regimes(result, axes=[below])

table = example.table(rows)
example.save(figure)
