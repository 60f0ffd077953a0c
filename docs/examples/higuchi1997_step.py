"""Higuchi (1997), Figure 2: the genetic filter's likeliest replicate finds a jump."""

import numpy as np
import recipes
from gallery import Example, curve, distance, panels, points, title

from smcframe import exact, inference
from smcframe_models import Trend

example = Example(__doc__)
y, truth = example.data(recipes.one_jump)
low, high = np.nanmin(y), np.nanmax(y)

candidates = {tau2: Trend(noise="cauchy", tau2=tau2, sigma2=0.1) for tau2 in np.geomspace(1e-6, 1e-2, 9)}
fits = {tau2: exact.grid(model, y, {"level": (low - 3, high + 3)}, 400) for tau2, model in candidates.items()}
tau2, cauchy = max(fits.items(), key=lambda fit: fit[1].log_likelihood)
example.grids({"Cauchy, exact": ({"tau2": list(fits)}, {"tau2": tau2})})

pipeline = example.pipeline(Trend(sigma2=0.1), 1000).smoother("fixed-lag", lag=20).summaries(quantiles=())
genetic = pipeline.proposal("genetic", bounds=(low, high), crossover=0.05, mutation=0.15, bits=8)
runs = inference.replicate(genetic, y, example.size(small=10, paper=100), means="level")

estimates = {
    "Cauchy, exact": (cauchy.smoothed.mean("level"), cauchy.log_likelihood),
    "best": (runs.best.smoothed.mean("level"), runs.log_likelihoods.max()),
    "average": (runs.mean("level"), runs.log_likelihoods.mean()),
    "worst": (runs.worst.smoothed.mean("level"), runs.log_likelihoods.min()),
}
figure, ax = panels(1, height=3.4)
points(ax, y)
rows = []
for color, (name, (level, log_likelihood)) in zip(("black", "C0", "C2", "C3"), estimates.items(), strict=True):
    curve(ax, level, name, color)
    errors = {
        "error": distance(level, truth.get("level")),
        "from Cauchy": distance(level, cauchy.smoothed.mean("level")),
    }
    rows.append({"estimate": name, "log-likelihood": log_likelihood} | errors)
title(ax, "Smoothed level", legend=True)

table = example.table(rows)
example.save(figure)
