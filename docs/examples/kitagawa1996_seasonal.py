"""Kitagawa (1996), section 5.2 and Figure 7: quarterly seasonal adjustment through an abrupt change."""

import numpy as np
import recipes
from gallery import Example, curve, distance, panels, points, title, true_curve

import smcframe as smc
import smcframe_models as models
from smcframe import exact, inference

example = Example(__doc__)
y, truth = example.data(recipes.inventories)
gaussian = models.suited(models.seasonal, y, period=4)
mixed = smc.bind(gaussian, {"trend.noise": "mixture", "seasonal.noise": "mixture"})
particles = example.size(small=500, paper=5000)


def mixture(**values):
    """Both mixtures have one weight, and a wide part with the variance of the series."""
    weight = values.pop("weight")
    for term in ("trend", "seasonal"):
        values[f"{term}.tau2"] += 1e-12 * y.var()  # so that a narrow part of 0 has a ratio
        values |= {f"{term}.noise.probability": weight, f"{term}.noise.ratio": y.var() / values[f"{term}.tau2"]}
    return example.pipeline(smc.bind(mixed, values), particles).proposal("rao-blackwell")


narrow = example.size(small=[1e-5, 1e-3], paper=[0, 1e-4, 1e-3, 1e-2])
shares = {"sigma2": example.size(small=[0.04], paper=[0.02, 0.04, 0.08]), "trend.tau2": narrow, "seasonal.tau2": narrow}
weights = example.size(small=[0.02, 0.08], paper=[0.01, 0.03, 0.08, 0.2])
fit = inference.maximize(example.pipeline(gaussian, particles), y, dict.fromkeys(shares, (0, None)))  # by Kalman
values = {name: y.var() * np.array(each) for name, each in shares.items()}
search = inference.grid_search(mixture, y, values | {"weight": weights})
example.grids({"mixture": (search.axes, search.parameters)})
results = {
    "Gaussian": exact.kalman(fit.pipeline.model, y),
    "mixture": search.pipeline.stream("fresh").smoother("fixed-lag", lag=12).run(y),
}

PAPER = {"Gaussian": (87_400, 146, 3650, None, -670.39, 1346.8), "mixture": (28_800, 528, 362, 0.02, -667.01, 1342.0)}
rows, smoothed = [], {name: result.smoothed for name, result in results.items()}
for (name, result), found in zip(results.items(), (fit.parameters, search.parameters), strict=True):
    aic = 2 * len(found) - 2 * result.log_likelihood
    ours = dict.fromkeys(search.parameters) | found | {"log-likelihood": result.log_likelihood, "AIC": aic}
    errors = {f"{term} error": distance(smoothed[name].mean(term), truth.get(term)) for term in ("trend", "seasonal")}
    rows += [{"model": name} | ours | errors, {"model": f"{name}, paper"} | dict(zip(ours, PAPER[name], strict=True))]
table = example.table(rows)

figure, (top, *others) = panels(3, sharex=True)
points(top, y)
true_curve(top, truth.get("trend"))
for ax, color, (name, summary) in zip(others, ("C1", "C0"), smoothed.items(), strict=True):
    curve(top, summary.mean("trend"), name, color)
    curve(ax, summary.mean("seasonal"), name, color)
    points(ax, truth.get("seasonal"), "truth")
    title(ax, "Season", legend=True)
title(top, "Trend", legend=True)
others[-1].set_xlabel("quarter")
example.save(figure)
