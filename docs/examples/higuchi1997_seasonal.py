"""Higuchi (1997), section 4.3 and Figure 5: quarterly seasonal adjustment by the genetic filter."""

import numpy as np
import recipes
from gallery import Example, curve, distance, panels, points, title, true_curve

import smcframe_models as models
from smcframe import exact, inference

example = Example(__doc__)
y, truth = example.data(recipes.inventories)
model, low, high = models.suited(models.seasonal, y, period=4), np.nanmin(y), np.nanmax(y)
bounds = {"trend": (low, high + (high - low) / 4), "seasonal": ((low - high) / 2, (high - low) / 2)}
particles, replicates = example.size(small=(2000, 2), pages=(3000, 10), paper=(3000, 100))


def genetic(crossover, trend, seasonal):
    pipeline = example.pipeline(model, particles).smoother("fixed-lag", lag=12).summaries(quantiles=())
    mutation = {"trend": trend, "seasonal": seasonal}
    return pipeline.proposal("genetic", bounds=bounds, crossover=crossover, mutation=mutation)


rates = example.size(
    small={"crossover": [0.05, 0.3], "trend": [0.15, 0.5], "seasonal": [0.05, 0.3]},
    paper={"crossover": [0, 0.1, 0.5], "trend": [0.02, 0.1, 0.2, 0.5], "seasonal": [0.002, 0.02, 0.08, 0.3]},
)
search = inference.grid_search(genetic, y, rates, replicates=replicates, rank_by="best")
example.grids({"rates": (search.axes, search.parameters)})
results = {"genetic": search.best, "Kalman": exact.kalman(model, y)}
table = example.table(
    [
        {"method": name, "log-likelihood": result.log_likelihood}
        | {f"{term} error": distance(result.smoothed.mean(term), truth.get(term)) for term in bounds}
        for name, result in results.items()
    ]
)

figure, axes = panels(3, sharex=True)
points(axes[0], y)
true_curve(axes[0], truth.get("trend"))
points(axes[1], truth.get("seasonal"), "truth")
for ax, term in zip(axes, bounds, strict=False):
    curve(ax, results["genetic"].smoothed.mean(term), "genetic")
    title(ax, term.capitalize(), legend=True)
curve(axes[2], results["genetic"].diagnostics["noise"], color="0.3")
title(axes[2], "Residual")
axes[2].set_xlabel("quarter")
example.save(figure)
