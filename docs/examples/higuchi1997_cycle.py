"""Higuchi (1997), Figures 6 and 7: trend, season and a two-year cycle, by the genetic filter."""

import numpy as np
import recipes
from gallery import Example, curve, distance, panels, points, title, true_curve

import smcframe_models as models
from smcframe import exact, inference

example = Example(__doc__)
y, truth = example.data(recipes.two_year_cycle)
model, low, high = models.suited(models.seasonal_cycle, y, period=4), np.nanmin(y), np.nanmax(y)
swing = ((low - high) / 3, (high - low) / 3)
bounds = {"trend": (low, high), "seasonal": swing, "cycle": swing}

pipeline = example.pipeline(model, 3000).smoother("fixed-lag", lag=12).summaries(quantiles=())
genetic = pipeline.proposal("genetic", bounds=bounds, crossover=0.05, mutation=0.15)
best = inference.replicate(genetic, y, example.size(small=8, pages=200, paper=1000)).best
table = example.table(
    [
        {"method": name, "log-likelihood": result.log_likelihood}
        | {f"{term} error": distance(result.smoothed.mean(term), truth.get(term)) for term in bounds}
        for name, result in {"genetic": best, "Kalman": exact.kalman(model, y)}.items()
    ]
)

figure, axes = panels(3, sharex=True)
points(axes[0], y)
for ax, term in zip(axes, bounds, strict=True):
    true_curve(ax, truth.get(term))
    curve(ax, best.smoothed.mean(term), "genetic", lw=1.5)
    title(ax, term.capitalize(), legend=term == "trend")
axes[2].set_xlabel("quarter")
example.save(figure)
