"""Higuchi's evolutionary model, section 4.3: 81 combinations of the four drifts, shared among workers."""

import numpy as np
import recipes
from gallery import Example, distance, panels, title

import smcframe_models as models
from smcframe import inference

DRIFTS = [f"system.{regime}.tau2.walk" for regime in ("calm", "restless")]
DRIFTS += [f"observation.{regime}.sigma2.walk" for regime in ("quiet", "noisy")]

example = Example(__doc__)
y, truth = example.data(recipes.switching_noise)
model = models.switching_variances() if truth else models.suited(models.switching_variances, y)
pipeline = example.pipeline(model, example.size(small=500, paper=50_000))
xi = example.size(small=[1e-4, 1e-2], paper=[1e-4, 1e-3, 1e-2])

search = inference.grid_search(pipeline, y, dict.fromkeys(DRIFTS, np.sqrt(xi)))
ends = {"best of the paper's": search.surface.argmax(), "worst of the paper's": search.surface.argmin()}
points = {label: np.take(xi, np.unravel_index(flat, search.surface.shape)) for label, flat in ends.items()}


def drifting(**variances):
    return pipeline.set({name: np.sqrt(each) for name, each in variances.items()})


# The paper's grid is too narrow to hold the maximum, so go on from its best point, one drift at a time.
wide = example.size(small=[0, 1e-2], paper=[0, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10])
best = dict(zip(DRIFTS, points["best of the paper's"], strict=True))
for name in DRIFTS:
    heights = inference.grid_search(drifting, y, {key: [each] for key, each in best.items()} | {name: wide}).surface
    best[name] = wide[np.argmax(heights > heights.max() - 0.5)]  # the least, since less than 0.5 is Monte Carlo noise
example.grids({"xi": (dict.fromkeys(DRIFTS, wide), best)})

rows = []
for label, point in (points | {"from the wide grid": list(best.values())}).items():
    chosen = pipeline.set(dict(zip(DRIFTS, np.sqrt(point), strict=True))).smoother("fixed-lag", lag=20)
    result = chosen.summaries(components=["level", "observation.noisy"], quantiles=()).run(y)
    errors = {
        f"error of {name}": distance(result.smoothed.mean(name), truth.get(name)) for name in result.smoothed.names
    }
    rows.append({"point": label, "xi": ", ".join(map(str, point)), "log-likelihood": result.log_likelihood} | errors)
table = example.table(rows)

figure, axes = panels(1, 4, height=2.8, sharey=True)
for position, (ax, name) in enumerate(zip(axes, DRIFTS, strict=True)):
    ax.boxplot(np.moveaxis(search.surface, position, -1).reshape(-1, len(xi)), tick_labels=xi)
    ax.set_xlabel(r"variance of the drift, $\xi$")
    title(ax, " ".join(name.split(".")[:2]))
axes[0].set_ylabel("log-likelihood")
example.save(figure)
