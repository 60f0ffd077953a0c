"""Kitagawa (1998), Figure 1: a trend with jumps that finds the scale of its own Cauchy noise, on a grid."""

import numpy as np
import recipes
from gallery import Example, panels, title

import smcframe_models as models
from smcframe import exact, plotting

example = Example(__doc__)
y, _ = example.data(recipes.steps_1998)
levels, scales = example.size(small=(101, 25), paper=(201, 101))
model = models.self_organizing_trend()
result = exact.grid(model, y, {"level": (-8, 8)}, {"level": levels, "log10_tau2": scales}, density=True)
pipeline = example.pipeline(model, example.size(small=5000, paper=100_000))
particles = pipeline.summaries(components=["log10_tau2"], density=True, predicted=False).run(y)

# What one pass replaces: a filter for each value of tau2.
candidates = np.linspace(-6, -3, example.size(small=7, paper=31))
fixed = [models.Trend(noise="cauchy", tau2=10**each, x0_variance=4) for each in candidates]
profile = [exact.grid(each, y, {"level": (-8, 8)}, levels, smooth=False, quantiles=()).log_likelihood for each in fixed]

rows = [
    {"method": name, "mode of log10 tau2": each.filtered.mode("log10_tau2")[-1], "log-likelihood": each.log_likelihood}
    for name, each in {"self-organizing, grid": result, "self-organizing, particles": particles}.items()
]
rows.append(dict(zip(rows[0], ("maximum likelihood", candidates[np.argmax(profile)], max(profile)), strict=True)))
rows.append(dict(zip(rows[0], ("self-organizing, paper", -4.5, -606.03), strict=True)))
rows.append(dict(zip(rows[0], ("maximum likelihood, paper", -4.45, None), strict=True)))
table = example.table(rows)
ranges = {"self-organizing, grid": (-8, -2), "self-organizing, particles": (-8, -2), "maximum likelihood": candidates}
modes = table["mode of log10 tau2"]
example.grids({name: ({"log10 tau2": ends}, {"log10 tau2": modes[name]}) for name, ends in ranges.items()})

figure, axes = panels(2, 2, height=2.6, sharex=True)
for row, stage in zip(axes, ("filtered", "smoothed"), strict=True):
    for ax, (name, view) in zip(row, {"level": (-4, 4), "log10_tau2": (-8, -2)}.items(), strict=True):
        plotting.density(result, name, stage=stage, ax=ax)
        ax.set_ylim(view)
        title(ax, f"{stage.capitalize()} {name}")
example.save(figure)
