"""Higuchi (1997), Figures 3 and 4: the genetic filter's likelihood over its two rates."""

import numpy as np
import recipes
from gallery import Example, panels, title

from smcframe import inference, plotting
from smcframe_models import Trend

example = Example(__doc__)
y, _ = example.data(recipes.one_jump)
crossovers = example.size(small=[0.05, 0.9], paper=[0.05, 0.2, 0.4, 0.6, 0.8, 1.0])
mutations = example.size(small=[0.02, 0.15, 0.3], paper=[0.005, 0.02, 0.05, 0.15, 0.3])
replicates = example.size(small=4, pages=40, paper=100)

pipeline = example.pipeline(Trend(sigma2=0.1), 1000).proposal("genetic", bounds=(np.nanmin(y), np.nanmax(y)))
rates = {"proposal.crossover": crossovers, "proposal.mutation": mutations}
search = inference.grid_search(pipeline, y, rates, replicates=replicates, rank_by="best")

spans = {"span over crossover": np.ptp(search.surface, axis=0), "span over mutation": np.ptp(search.surface, axis=1)}
ours = {"best rates": "here", **search.parameters, **{name: span.mean() for name, span in spans.items()}}
table = example.table([ours, dict(zip(ours, ("paper", 0.05, 0.15, "large", "small"), strict=True))])

figure, (left, right) = panels(1, 2, height=3.4, width_ratios=(2, 3))
section = search.log_likelihoods[:, mutations.index(0.15)]
low, median, high = np.quantile(section, [0.25, 0.5, 0.75], axis=1)
left.errorbar(crossovers, median, [median - low, high - median], fmt="_", color="0.3", capsize=3)
left.plot(crossovers, section.max(axis=1), "o", label="best")
left.plot(crossovers, section.mean(axis=1), "x", label="mean")
left.set(xlabel="crossover", ylabel="log-likelihood")
title(left, "Mutation 0.15", legend=True)
plotting.grid(search, ax=right)
example.save(figure)
