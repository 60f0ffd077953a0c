"""Kitagawa (1996), Figure 2: a trend with jumps, filtered under Gaussian and under Cauchy system noise."""

import recipes
from gallery import Example, distance, panels, points, title, true_curve

from smcframe import exact, plotting
from smcframe_models import Trend

example = Example(__doc__)
y, truth = example.data(recipes.steps_1996)
gaussian, cauchy = Trend(tau2=1.22e-2, sigma2=1.043), Trend(noise="cauchy", tau2=3.48e-5, sigma2=1.022)
cases = {
    "Gaussian": (gaussian, exact.kalman(gaussian, y), -748.20),
    "Cauchy": (cauchy, exact.grid(cauchy, y, {"level": (-8, 8)}, 800, smooth=False), -742.11),
}

figure, axes = panels(2, 2, height=2.6, sharex=True, sharey=True)
rows = []
for column, (name, (model, reference, printed)) in zip(axes.T, cases.items(), strict=True):
    result = example.pipeline(model, 10_000).run(y)
    for ax, each, method in zip(column, (result, reference), ("10,000 particles", "exact"), strict=True):
        plotting.bands(each, "level", stage="filtered", data=False, ax=ax)
        points(ax, y)
        true_curve(ax, truth.get("level"))
        ax.set_ylim(-3.5, 3.5)
        title(ax, f"{name}, {method}")
    rows.append(
        {
            "model": name,
            "log-likelihood": result.log_likelihood,
            "exact": reference.log_likelihood,
            "paper": printed,
            "distance from the exact mean": distance(result.filtered.mean("level"), reference.filtered.mean("level")),
        }
    )

table = example.table(rows)
example.save(figure)
