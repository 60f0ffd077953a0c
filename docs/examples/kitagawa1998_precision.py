"""Kitagawa (1998), Table 2, Figure 6 and section 5: the Monte Carlo error of the log-likelihood."""

import numpy as np
import recipes
from gallery import Example, panels, title

import smcframe as smc
import smcframe_models as models
from smcframe import inference

SIZES = (1000, 10_000, 100_000, 1_000_000)
VARIANCES = {1: (0.094, 0.010, 0.001, 0.001), 3: (0.515, 0.047, 0.005, 0.001), 7: (1.273, 0.596, 0.051, 0.005)}
WIDTHS, BIASES = (2.36, 0.94, 0.33, 0.09, 2.32, 0.74, 0.20), (2.36, 0.28, 0.004, 0.0, 0.83, 0.19, 0.003)

example = Example(__doc__)
series = example.several(recipes.growth_1998, example.size(small=2, paper=8))
y, _ = series.get(7, series[1])  # that of Figure 5
runs = dict(zip(SIZES, example.size(small=(25, 10), pages=(100, 100, 40, 8), paper=(100,) * 4), strict=False))
six = models.self_organizing_growth()
two = smc.bind(six, {"decay": 0.5, "growth": 25.0, "amplitude": 8.0, "gain": 0.05})
by_dimension = {1: models.NonlinearGrowth(), 3: two, 7: six}


def repeated(k, m, d=1, y=y, runs=runs):
    pipeline = example.pipeline(by_dimension[k], m).proposal("system-noise", draws=d)
    return inference.replicate(pipeline, y, runs[m * d]).log_likelihoods


fewer, rows = dict(zip(SIZES, example.size(small=(8,), pages=(100, 40, 10), paper=(100,) * 3), strict=False)), []
for k in by_dimension:
    for m in fewer:
        variances = [repeated(k, m, y=each, runs=fewer).var(ddof=1) for each, _ in series.values()]
        ours = {"least": min(variances), "median": np.median(variances), "greatest": max(variances)}
        rows.append({"k": k, "m": m, "runs": fewer[m]} | ours | {"paper": VARIANCES[k][SIZES.index(m)]})
spread = example.table(rows, "series")


found, rows = {(k, m): repeated(k, m) for k in by_dimension for m in runs}, []
for k in by_dimension:
    rows.append({"variance": f"k = {k}"} | {f"m = {m:,}": found[k, m].var(ddof=1) for m in runs})
    rows.append({"variance": f"k = {k}, paper"} | {f"m = {m:,}": VARIANCES[k][SIZES.index(m)] for m in runs})
table = example.table(rows)

boxes = {(m, 1): found[7, m] for m in runs} | {(m, 10): repeated(7, m, 10) for m in list(runs)[:-1]}
rows, best = [], np.median(found[7, max(runs)])
for (m, d), values in boxes.items():
    at, (low, median, high) = SIZES.index(m) + 4 * (d > 1), np.quantile(values, [0.25, 0.5, 0.75])
    ours = {"m": m, "d": d, "runs": len(values), "width": high - low, "bias": best - median}
    rows.append(ours | {"width, paper": WIDTHS[at], "bias, paper": BIASES[at]})
example.table(rows, "boxes")

target, replicates = example.size(small=(1.0, 15), paper=(0.1, 100))
choice = inference.choose_particles(example.pipeline(two, 1000), y, variance=target, replicates=replicates)
example.table(
    [{"k": 3, "variance wanted": target, "m": choice.particles, "m, by the paper's row": 515 / target}], "rule"
)

figure, ax = panels(1, height=3.4)
ax.boxplot(list(boxes.values()), tick_labels=[f"m = {m:,}\nd = {d}" for m, d in boxes])
title(ax, "Log-likelihood with six unknowns, over independent runs")
example.save(figure)
