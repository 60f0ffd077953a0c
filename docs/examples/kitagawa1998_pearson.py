"""Kitagawa (1998), Figure 2: the same trend finds both the scale and the shape of its noise."""

import recipes
from gallery import Example, panels, title

import smcframe as smc
from smcframe import exact, plotting
from smcframe.distributions import Uniform
from smcframe_models import Trend


def tied(theta1, theta2):
    return {"tau2": 10 ** (theta1 + 3 * theta2), "noise.shape": 0.5 + 10**theta2}


example = Example(__doc__)
y, _ = example.data(recipes.steps_1998)
model = smc.SelfOrganizing(
    Trend(noise="pearson", x0_variance=4),
    theta1=smc.Unknown(Uniform(-14, 2)),  # the paper's prior stops at -5
    theta2=smc.Unknown(Uniform(-3, 2)),
    joint=tied,
)
bounds = {"level": (-5, 5), "theta1": (-14, 2), "theta2": (-3, 2)}
names = list(bounds)
nodes = dict(zip(names, example.size(small=(81, 12, 10), paper=(201, 40, 30)), strict=True))
result = exact.grid(model, y, bounds, nodes, components=names, density=True, predicted=False)

ours, printed = [result.filtered.mode(name)[-1] for name in names[1:]], [-1.5, -1.1]
modes = {"here": ours, "paper": printed}
table = example.table([{"mode": key, "theta1": a, "theta2": b, **tied(a, b)} for key, (a, b) in modes.items()])
example.grids({"mode": ({name: bounds[name] for name in names[1:]}, table.loc["here"])})

figure, axes = panels(3, 2, sharex=True, sharey="row")
for column, stage in zip(axes.T, ("filtered", "smoothed"), strict=True):
    for ax, name in zip(column, names, strict=True):
        plotting.density(result, name, stage=stage, ax=ax)
        ax.set_ylim(bounds[name])
        title(ax, f"{stage.capitalize()} {name}")
example.save(figure)
