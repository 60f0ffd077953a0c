"""Higuchi (1997), Figures 3, 4a and 4b: the genetic filter's likelihood over its two rates."""

import numpy as np
import recipes
from gallery import Example, panels, title

from smcframe import inference
from smcframe_models import Trend

example = Example(__doc__)
y, _ = example.data(recipes.one_jump)
crossovers = example.size(small=[0.05, 0.6, 0.9], paper=[0, 0.05, 0.2, 0.4, 0.6, 0.8, 1.0])
mutations = example.size(small=[0.02, 0.15, 0.3], paper=[0.005, 0.02, 0.05, 0.15, 0.3])
replicates = example.size(small=4, pages=40, paper=100)

pipeline = example.pipeline(Trend(sigma2=0.1), 1000).proposal("genetic", bounds=(np.nanmin(y), np.nanmax(y)))
rates = {"proposal.crossover": crossovers, "proposal.mutation": mutations}
search = inference.grid_search(pipeline, y, rates, replicates=replicates, rank_by="best")
example.grids({"rates": (search.axes, search.parameters)})

figure, (left, *maps) = panels(1, 3, height=3.2, width_ratios=(4, 5, 5))
rows = []
for ax, (name, most) in zip(maps, {"4a": 1.0, "4b": 0.6}.items(), strict=True):
    shown = [rate for rate in crossovers if rate <= most]
    surface = search.surface[: len(shown)]
    figure.colorbar(ax.contourf(shown, mutations, surface.T, levels=10))
    ax.plot(*search.parameters.values(), "*", color="C3", markersize=11, clip_on=False)
    ax.axhline(0.15, color="white", linestyle=":")
    ax.set(xlabel="crossover", ylabel="mutation", yscale="log")
    title(ax, f"{name}: the best log-likelihood")
    spans = {"span over crossover": np.ptp(surface, axis=0), "span over mutation": np.ptp(surface, axis=1)}
    rows.append({"figure": name, **search.parameters, **{key: span.mean() for key, span in spans.items()}})
table = example.table([*rows, dict(zip(rows[0], ("paper", 0.05, 0.15, "large", "small"), strict=True))])

section = search.log_likelihoods[:, mutations.index(0.15)]
low, median, high = np.quantile(section, [0.25, 0.5, 0.75], axis=1)
left.errorbar(crossovers, median, [median - low, high - median], fmt="_", color="0.3", capsize=3)
left.plot(crossovers, section.max(axis=1), "o", label="best")
left.plot(crossovers, section.mean(axis=1), "x", label="mean")
left.set(xlabel="crossover", ylabel="log-likelihood")
title(left, "3: mutation 0.15")
left.legend(frameon=False, fontsize="small")
example.save(figure)
