"""Kitagawa (1996), Table A.1: how far each resampler moves the distribution function, sorted or not."""

import numpy as np
from gallery import Example, panels, title

from smcframe import exact, resamplers
from smcframe_models import Trend

METHODS = {"random": resamplers.Multinomial(), "stratified": resamplers.Stratified()}
METHODS["deterministic"] = resamplers.Deterministic()
PAPER = {  # sorted, then unsorted, then the particles against the exact filter
    10: (3.26e-2, 3.79e-3, 1.76e-3, 3.21e-2, 8.59e-3, 5.13e-3, 0.1021),
    100: (3.81e-3, 6.36e-5, 3.11e-5, 4.05e-3, 9.39e-4, 6.12e-4, 8.60e-3),
    1000: (3.98e-4, 8.38e-7, 4.07e-7, 3.79e-4, 9.82e-5, 6.11e-5, 1.02e-3),
    10_000: (3.87e-5, 1.01e-8, 4.98e-9, 4.06e-5, 9.36e-6, 6.36e-6, 2.48e-4),
}

example = Example(__doc__, takes_data=False)
model, y, rng = Trend(noise="cauchy", tau2=0.01), [2.0], np.random.default_rng(example.options.seed)
sizes, repeats = example.size(small=((100, 1000), 200), paper=(PAPER, 1000))
truth = exact.grid(model, y, {"level": (-12, 12)}, 2400, density={"level": (-4, 7)}).filtered
places, density = (each[0] for each in truth.density("level"))
exact_cdf = (np.cumsum(density) - density / 2) / density.sum()


def discrepancies(x, weights):
    """Equation A.1, for each method and then for the exact filter."""
    m, order, found = len(x), np.argsort(x), {}
    for kind, given in (("sorted", order), ("unsorted", np.arange(m))):
        for name, resampler in METHODS.items():
            copies = np.bincount(given[resampler.ancestors(weights[given], m, rng)], minlength=m)
            found[f"{name}, {kind}"] = np.cumsum((weights - copies / m)[order])[:-1] ** 2 @ np.diff(x[order])
    cdf = np.append(0, np.cumsum(weights[order]))[np.searchsorted(x[order], places)]
    return found | {"exact filter": np.trapezoid((cdf - exact_cdf) ** 2, places)}


rows = {}
for m in sizes:
    # Before resampling the particles are independent, so one large cloud splits into many small ones.
    cloud = example.pipeline(model, m * repeats).resample_below(0).summaries(quantiles=()).run(y).particles(1)
    clouds = zip(cloud["level"].reshape(-1, m), cloud.weights.reshape(-1, m), strict=True)
    trials = [discrepancies(x, weights / weights.sum()) for x, weights in clouds]
    for name, printed in zip(trials[0], PAPER[m], strict=True):
        rows.setdefault(name, {"J": name})[f"m = {m:,}"] = np.mean([trial[name] for trial in trials])
        rows.setdefault(f"{name}, paper", {"J": f"{name}, paper"})[f"m = {m:,}"] = printed
table = example.table(list(rows.values()))

figure, axes = panels(1, 2, height=3.2, sharey=True)
for ax, kind in zip(axes, ("sorted", "unsorted"), strict=True):
    for name in METHODS:
        ax.loglog(list(sizes), table.loc[f"{name}, {kind}"], "o-", label=name)
        ax.loglog(list(sizes), table.loc[f"{name}, {kind}, paper"], "kx")
    ax.set(xlabel="particles", ylabel="J (crosses: the paper)" if kind == "sorted" else "")
    title(ax, kind.capitalize(), legend=kind == "unsorted")
example.save(figure)
