"""Kitagawa (1996), Figure 3: as data arrive, the stored values of x1 dwindle to a few."""

import numpy as np
import recipes
from gallery import Example, panels, title
from scipy import stats

from smcframe import exact
from smcframe_models import Trend

example = Example(__doc__)
y, _ = example.data(recipes.steps_1996)
model, x = Trend(tau2=1.22e-2, sigma2=1.043), np.linspace(-3, 3, 1201)
pipeline = example.pipeline(model, 1000).smoother("stored-path").keep(1).summaries(quantiles=())


def exact_x1(n):
    smoothed = exact.kalman(model, y[:n]).smoothed
    return stats.norm(smoothed.mean("level")[0], smoothed.std("level")[0])


figure, axes = panels(3, 3, height=2.0)
shown, final, rows = dict(zip((1, 5, 10, 20, 100, len(y)), axes.flat, strict=False)), exact_x1(len(y)), []
for n in sorted({*shown, 2, 30, 50, 75}):
    cloud, given_n = pipeline.run(y[:n]).particles(1, smoothed=True), exact_x1(n)
    empirical = (cloud["level"] <= x[:, None]) @ cloud.weights
    rows.append(
        {
            "n": n,
            "distinct values": len(np.unique(cloud["level"])),
            "paper": {1: 1000, 50: 84, 100: 51}.get(n),
            "J, exact from final": np.trapezoid((given_n.cdf(x) - final.cdf(x)) ** 2, x),
            "J, particles from exact": np.trapezoid((given_n.cdf(x) - empirical) ** 2, x),
        }
    )
    if n in shown:
        shown[n].hist(cloud["level"], np.arange(-2, 2.01, 0.1), weights=cloud.weights / 0.1, alpha=0.45)
        shown[n].plot(x, given_n.pdf(x), "C0", x, final.pdf(x), "k")
        shown[n].set_xlim(-2, 2)
        title(shown[n], f"$x_1$ after n = {n}")
table = example.table(rows)

for ax, name in zip(axes[2], ("J, exact from final", "J, particles from exact", "distinct values"), strict=True):
    ax.semilogx(table[name], ".-")
    ax.set_xlabel("n")
    title(ax, name)
example.save(figure)
