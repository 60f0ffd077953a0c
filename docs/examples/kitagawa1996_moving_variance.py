"""Kitagawa (1996), section 5.4 and Figure 9: the trend of a stock index, and the moving variance about it."""

import numpy as np
import recipes
from gallery import Example, curve, panels, title

import smcframe_models as models
from smcframe import inference, plotting

PAPER = {"normal": (9000, 0.0026, 13726.02), "cauchy": (700, 0.0005, 13765.84)}

example = Example(__doc__)
y = example.data(recipes.stock_index)[0].to_numpy()
particles, count = example.size(small=(1000, 2), paper=(10_000, 7))

searches, rows = {}, []
for noise, printed in PAPER.items():
    model = models.suited(models.MovingVariance, y, trend={"noise": noise})
    pipeline = example.pipeline(model, particles).smoother("fixed-lag", lag=20)
    values = {
        "trend.tau2": model.trend.tau2 * np.geomspace(0.1, 6.4, count),
        "log_variance.tau2": np.geomspace(*example.size(small=(1e-6, 1e-2), paper=(1e-8, 1e-2)), count),
    }
    searches[noise] = search = inference.grid_search(pipeline, y, values)
    ours = search.parameters | {"AIC": -2 * search.log_likelihood + 4}
    rows += [{"trend noise": noise} | ours, {"trend noise": f"{noise}, paper"} | dict(zip(ours, printed, strict=True))]
table = example.table(rows)
example.grids({noise: (search.axes, search.parameters) for noise, search in searches.items()})

result = searches["normal"].pipeline.summaries(components=["trend", "volatility"], predicted=False).run(y)
figure, axes = panels(3, sharex=True)
curve(axes[0], y, color="0.25", lw=0.8)
curve(axes[1], result.diagnostics["noise"], color="0.25", lw=0.6)
plotting.bands(result, "volatility", ax=axes[2])
axes[2].set(xlabel="trading day", ylabel="", ylim=(0, 1.5 * result.smoothed.median("volatility").max()))
for ax, text in zip(axes, ("The index", "The index less its trend", "That noise's standard deviation"), strict=True):
    title(ax, text)
example.save(figure)
