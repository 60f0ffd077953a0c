"""Yano, Figure 3: the backward-equation smoother against the Kalman smoother."""

import numpy as np
from gallery import Example, curve, distance, panels, title, true_curve

import smcframe as smc
from smcframe import exact
from smcframe_models import Trend

example = Example(__doc__)
model = Trend(tau2=1.0, sigma2=9.0)


def simulated():
    states, y = smc.simulate(model, 100, seed=0)
    return y, states


y, truth = example.data(simulated)
kalman, pipeline = exact.kalman(model, y).smoothed, example.pipeline(model, 10_000).summaries(quantiles=())
backward = pipeline.smoother("backward-equation")
summaries = {
    "Kalman smoother": kalman,
    "backward equation": backward.run(y).smoothed,
    "the same, m = 100,000": backward.particles(100_000).run(y).smoothed,
    "filter": pipeline.run(y).filtered,
    "fixed lag 20": pipeline.smoother("fixed-lag", lag=20).run(y).smoothed,
}
table = example.table(
    [
        {
            "method": name,
            "error": distance(each.mean("level"), truth.get("level")),
            "deviations from Kalman": distance((each.mean("level") - kalman.mean("level")) / kalman.std("level"), 0),
            "spread over Kalman's": np.mean(each.std("level") / kalman.std("level")),
        }
        for name, each in summaries.items()
    ]
)

figure, ax = panels(1, height=3.2)
true_curve(ax, truth.get("level"))
curve(ax, kalman.mean("level"), "Kalman smoother", "C2", lw=2)
curve(ax, summaries["backward equation"].mean("level"), "backward equation")
title(ax, "Smoothed means", legend=True)
example.save(figure)
