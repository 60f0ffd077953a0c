"""Kitagawa (1996), section 5.1 and Figure 6: nine outliers planted in the lynx series. A file holds the counts."""

import numpy as np
import recipes
from gallery import Example, curve, panels, title

import smcframe_models as models
from smcframe import inference

PAPER = {("normal", "normal"): 94.46, ("normal", "cauchy"): 47.32, ("cauchy", "normal"): 137.04}
PAPER["cauchy", "cauchy"] = 101.48

example = Example(__doc__)
clean = np.log10(example.data(recipes.lynx, positive=True)[0].to_numpy())
planted = np.sort(np.random.default_rng(1).choice(len(clean), 9, replace=False))
y = clean + np.isin(np.arange(len(clean)), planted)
count, replicates = example.size(small=(4, 1), paper=(12, 3))
values = {"ar.tau2": np.geomspace(0.0006, 0.15, count), "sigma2": np.geomspace(0.0002, 0.4, count)}

fits, rows = {}, []
for (noise, errors), printed in PAPER.items():
    # The coefficients count as known, so they come from the clean series.
    model = models.suited(models.ar_outliers, clean, order=11, noise=noise, errors=errors)
    pipeline = example.pipeline(model, 1000).smoother("fixed-lag", lag=10)
    fits[noise, errors] = fit = inference.grid_search(pipeline, y, values, replicates=replicates)
    # The top of a noisy search is too high, so fresh runs give the likelihood.
    aic = 4 - 2 * inference.replicate(fit.pipeline.stream("fresh"), y, 3 * replicates).log_likelihood
    rows.append({"system, observation": f"{noise}, {errors}", **fit.parameters, "AIC": aic, "AIC, paper": printed})
table = example.table(rows)
example.grids({", ".join(pair): (fit.axes, fit.parameters) for pair, fit in fits.items()})

result = fits["normal", "cauchy"].pipeline.run(y)
noise = result.diagnostics["noise"]
found, false_alarms = np.sum(noise[planted] > 0.5), np.sum(np.abs(np.delete(noise, planted)) > 0.5)
example.table([{"planted": 9, "found": found, "found, paper": 7, "false alarms": false_alarms}], "found")

figure, (above, below) = panels(2, height=2.4, sharex=True)
curve(above, clean, "original", "0.3", linestyle="", marker="+", markersize=4)
curve(above, result.smoothed.mean("fitted"), "smoothed")
above.plot(planted + 1, y[planted], "o", color="C3", fillstyle="none", label="contaminated")
title(above, "log10 of the trappings", legend=True)
below.bar(np.arange(1, len(y) + 1), noise, color=np.where(y != clean, "C3", "0.3"))
below.set_xlabel("year of the series")
title(below, "Smoothed observation noise: 1 was added at the red steps")
example.save(figure)
