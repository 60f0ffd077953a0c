"""Kitagawa (1996), section 5.3 and Figure 8: a state that is seen only through its square."""

import numpy as np
import recipes
from gallery import Example, curve, distance, panels, title, true_curve

from smcframe import exact, plotting
from smcframe_models import NonlinearGrowth

example = Example(__doc__)
y, truth = example.data(recipes.growth_1996)
model, x = NonlinearGrowth(tau2=0.1, sigma2=1.0), truth.get("x")
results = {
    "particles": example.pipeline(model, 10_000).smoother("fixed-lag", lag=20).run(y),
    "grid": exact.grid(model, y, {"x": (-30, 30)}, 1500),
    "extended Kalman": exact.extended_kalman(model, y),
}

figure, (top, *axes) = panels(4, height=1.8, sharex=True)
curve(top, y, color="0.3")
title(top, "Observations")
rows = []
for ax, (name, result) in zip(axes, results.items(), strict=True):
    plotting.bands(result, "x", data=False, ax=ax)
    true_curve(ax, x)
    ax.set(ylim=(-30, 30), xlabel="")
    title(ax, f"Smoothed by {name}", legend=ax is axes[0])
    median = result.smoothed.median("x")
    rows.append(
        {
            "method": name,
            "log-likelihood": result.log_likelihood,
            "error": distance(median, x),
            "wrong signs": None if x is None else np.sum(np.sign(median) != np.sign(x)),
            "wrong signs, paper": 5 if name == "particles" else None,
        }
    )

table = example.table(rows)
example.save(figure)
