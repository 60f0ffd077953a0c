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
rows = []
for label, flat in {"best": search.surface.argmax(), "worst": search.surface.argmin()}.items():
    point = np.take(xi, np.unravel_index(flat, search.surface.shape))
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
