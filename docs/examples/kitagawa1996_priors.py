"""Kitagawa (1996), Table 2: the log-likelihood under five distributions of x0."""

import attrs
import recipes
from gallery import Example, panels, title

from smcframe import inference
from smcframe.distributions import Cauchy, Normal, Uniform
from smcframe_models import Trend

PRIORS = {  # with the paper's mean and variance, for the Gaussian and the Cauchy model
    "N(0, 1)": (Normal(0, 1), (-748.20, 0.30), (-742.11, 0.18)),
    "U(-4, 4)": (Uniform(-4, 4), (-749.25, 0.26), (-743.27, 0.25)),
    "Cauchy(0, 1/4)": (Cauchy(0, 0.5), (-748.29, 0.37), (-742.38, 0.23)),
    "at 0": (Normal(0, 0), (-747.08, 0.27), (-740.89, 0.18)),
    "at 2": (Normal(2, 0), (-761.27, 0.38), (-748.75, 0.42)),
}
MODELS = {"Gaussian": Trend(tau2=1.22e-2, sigma2=1.043), "Cauchy": Trend(noise="cauchy", tau2=3.48e-5, sigma2=1.022)}

example = Example(__doc__)
y, _ = example.data(recipes.steps_1996)
particles, runs = example.size(small=(4000, 3), paper=(10_000, 100))

figure, axes = panels(1, 2, height=2.8, sharey=True)
tables = {}
for position, (name, model) in enumerate(MODELS.items()):
    rows = []
    for label, (prior, *printed) in PRIORS.items():
        found = inference.replicate(example.pipeline(attrs.evolve(model, x0=prior), particles), y, runs)
        ours = {"x0": label, "mean": found.log_likelihoods.mean(), "variance": found.variance}
        rows.append(ours | dict(zip(("mean, paper", "variance, paper"), printed[position], strict=True)))
    tables[name] = table = example.table(rows, name.lower())
    axes[position].plot(table["mean"] - table["mean"].iloc[0], table.index, "o", label="here")
    axes[position].plot(table["mean, paper"] - table["mean, paper"].iloc[0], table.index, "kx", label="paper")
    axes[position].set_xlabel("log-likelihood, less that under N(0, 1)")
    title(axes[position], f"{name} model", legend=True)
example.save(figure)
