"""Kitagawa (1998), Table 1: the self-organizing trend's log-likelihood under eight distributions of x0."""

import recipes
from gallery import Example, panels, title

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Cauchy, Laplace, Normal, Uniform
from smcframe_models import Trend

PRIORS = {
    "N(0, 1)": (Normal(0, 1), -605.84),
    "N(0, 4)": (Normal(0, 2), -606.03),
    "N(0, 16)": (Normal(0, 4), -606.80),
    "Cauchy": (Cauchy(0, 1), -605.93),
    "two-sided exponential": (Laplace(0, 1), -605.78),
    "U(-4, 4)": (Uniform(-4, 4), -606.95),
    "at 0": (Normal(0, 0), -604.62),
    "at 2": (Normal(2, 0), -623.82),
}

example = Example(__doc__)
y, _ = example.data(recipes.steps_1998)
# These bounds put nodes on 0 and on 2.
bounds, nodes = {"level": (-8.04, 8.04)}, {"level": 201, "log10_tau2": example.size(small=12, paper=101)}

rows = []
for label, (prior, printed) in PRIORS.items():
    model = smc.SelfOrganizing(Trend(noise="cauchy", x0=prior), tau2=smc.Unknown(Uniform(-8, -2), "log10"))
    result = exact.grid(model, y, bounds, nodes, smooth=False, quantiles=(), predicted=False)
    rows.append({"x0": label, "log-likelihood": result.log_likelihood, "paper": printed})
table = example.table(rows)

figure, ax = panels(1, height=2.8)
relative = table - table.loc["N(0, 1)"]
ax.plot(relative["log-likelihood"], table.index, "o", label="here")
ax.plot(relative["paper"], table.index, "kx", label="paper")
title(ax, "Log-likelihood, less that under N(0, 1)", legend=True)
example.save(figure)
