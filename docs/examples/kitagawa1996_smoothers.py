"""Kitagawa (1996), Figures 4 and 5: the fixed-lag and two-filter smoothers, against the exact ones."""

import recipes
from gallery import Example, distance, panels, title

from smcframe import exact, plotting
from smcframe_models import Trend

example = Example(__doc__)
y, _ = example.data(recipes.steps_1996)
m, subsample = example.size(small=(2000, 10), paper=(10_000, 1000))
gaussian, cauchy = Trend(tau2=1.22e-2, sigma2=1.043), Trend(noise="cauchy", tau2=3.48e-5, sigma2=1.022)
cases = {
    "Gaussian": (gaussian, exact.kalman(gaussian, y)),
    "Cauchy": (cauchy, exact.grid(cauchy, y, {"level": (-8, 8)}, 800)),
}

figure, axes = panels(6, 2, height=1.6, sharex=True, sharey=True)
rows = {}
for column, (name, (model, reference)) in zip(axes.T, cases.items(), strict=True):
    pipeline = example.pipeline(model, m).summaries(predicted=False, filtered=False)
    lagged = pipeline.smoother("fixed-lag", lag=10)
    results = {
        "exact": reference,
        **{f"lag 10, m = {each:,}": lagged.particles(each).run(y) for each in (100, 1000, m)},
        "lag 20, d = 10": lagged.smoother("fixed-lag", lag=20).proposal("system-noise", draws=10).run(y),
        f"two-filter, d' = {subsample:,}": pipeline.smoother("two-filter", subsample=subsample).run(y),
    }
    for ax, (method, result) in zip(column, results.items(), strict=True):
        plotting.bands(result, "level", data=False, ax=ax)
        ax.set(ylim=(-2.5, 2.5), xlabel="")
        title(ax, f"{name}: {method}")
        if result is not reference:
            error = distance(result.smoothed.median("level"), reference.smoothed.median("level"))
            rows.setdefault(method, {"distance from the exact median": method})[name] = error

table = example.table(list(rows.values()))
example.save(figure)
