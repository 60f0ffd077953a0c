"""Kitagawa (1998), section 4.3 and Figure 5: the nonlinear model's state, with six of its parameters unknown."""

import numpy as np
import recipes
from gallery import Example, distance, title, true_curve
from matplotlib import pyplot

import smcframe_models as models
from smcframe import plotting

TRUE = {"log_tau2": 0.0, "log_sigma2": np.log(10), "decay": 0.5, "growth": 25.0, "amplitude": 8.0, "gain": 0.05}

example = Example(__doc__)
series = example.several(recipes.growth_1998, example.size(small=3, paper=8))


def smooth(model, y):
    return example.pipeline(model, 10_000).smoother("fixed-lag", lag=20).summaries(predicted=False).run(y)


runs, rows = {}, []
for number, (y, truth) in series.items():
    runs[number] = {"unknown": smooth(models.self_organizing_growth(), y), "known": smooth(models.NonlinearGrowth(), y)}
    smoothed = {label: result.smoothed for label, result in runs[number].items()}
    rows.append(
        {"series": number}
        | {f"error, {label}": distance(each.median("x"), truth.get("x")) for label, each in smoothed.items()}
        | {name: smoothed["unknown"].median(name)[-1] for name in TRUE}
    )
spread = example.table([*rows, {"series": "true"} | TRUE], "series").drop("true")

middle = spread["error, unknown"].sort_values().index[len(series) // 2]
(y, truth), results = series[middle], runs[middle]
layout = [["y"] * 3, ["x"] * 3, [*TRUE][:3], [*TRUE][3:]]
figure, axes = pyplot.subplot_mosaic(layout, figsize=(9.5, 8), layout="constrained")
axes["y"].plot(np.arange(1, len(y) + 1), y, color="0.3", lw=1)
plotting.bands(results["unknown"], "x", data=False, ax=axes["x"])
true_curve(axes["x"], truth.get("x"))
axes["y"].set_xlim(axes["x"].get_xlim())
title(axes["y"], f"Observations of series {middle}")
title(axes["x"], "Smoothed state", legend=True)
rows = []
for name, value in TRUE.items():
    plotting.bands(results["unknown"], name, data=False, ax=axes[name])
    axes[name].axhline(value, color="black", linestyle="--", lw=0.9)
    axes[name].set(xlabel="", ylabel="")
    title(axes[name], name)
    low, median, high = results["unknown"].smoothed.quantile(name, [0.16, 0.5, 0.84])[-1]
    rows.append({"at the last step": name, "true": value, "median": median, "16%": low, "84%": high})

table = example.table(rows)
example.save(figure)
