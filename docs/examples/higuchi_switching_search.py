"""Higuchi's evolutionary model, section 4.3: 81 combinations of the four drifts, shared among workers."""

import numpy as np
import recipes
from gallery import Example, panels, title

import smcframe_models as models
from smcframe import inference

DRIFTS = [f"system.{regime}.tau2.walk" for regime in ("calm", "restless")]
DRIFTS += [f"observation.{regime}.sigma2.walk" for regime in ("quiet", "noisy")]

example = Example(__doc__)
y, truth = example.data(recipes.switching_noise)
model = models.switching_variances() if truth else models.suited(models.switching_variances, y)
pipeline = example.pipeline(model, example.size(small=500, pages=10_000, paper=50_000))
xi = example.size(small=[1e-4, 1e-2], paper=[1e-4, 1e-3, 1e-2])

search = inference.grid_search(pipeline, y, dict.fromkeys(DRIFTS, np.sqrt(xi)))
again = inference.replicate(search.pipeline.stream("again"), y, example.size(small=5, paper=20))
samples = {"over the grid": search.surface.ravel(), "over seeds, at its best point": again.log_likelihoods}
table = example.table(
    [
        {"log-likelihood": name, "runs": len(each), "best": each.max(), "median": np.median(each)}
        | {"interquartile range": np.ptp(np.quantile(each, [0.25, 0.75]))}
        for name, each in samples.items()
    ]
)

figure, axes = panels(1, 4, height=2.8, sharey=True)
for position, (ax, name) in enumerate(zip(axes, DRIFTS, strict=True)):
    ax.boxplot(np.moveaxis(search.surface, position, -1).reshape(-1, len(xi)), tick_labels=xi)
    ax.set_xlabel(r"variance of the drift, $\xi$")
    title(ax, " ".join(name.split(".")[:2]))
axes[0].set_ylabel("log-likelihood")
example.save(figure)
