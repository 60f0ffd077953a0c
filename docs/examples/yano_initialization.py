"""Yano, Figures 1, 2 and 4 to 9: the backward equation mends a wrong x0, in four models."""

import attrs
import numpy as np
from gallery import Example, curve, distance, panels, title, true_curve
from scipy import stats

import smcframe as smc
import smcframe_models as models
from smcframe.distributions import Distribution, Normal, Uniform
from smcframe.smoothers import initialize_filter


@attrs.frozen(kw_only=True)
class Volatility(models.StochasticVolatility):
    x0: Distribution | None = None

    def initial(self, step):
        return {"h": self.x0}


MODELS = {
    "linear Gaussian": (models.Trend(tau2=1.0, sigma2=9.0), "level"),
    "linear, t noise": (models.Trend(noise={"kind": "t", "df": 8}, tau2=1.0, sigma2=4.0), "level"),
    "volatility": (Volatility(phi=0.8, sigma=1.0, beta=1.0), "h"),
    "volatility, t errors": (Volatility(phi=0.8, sigma=1.0, beta=1.0, errors={"kind": "t", "df": 4}), "h"),
}

example = Example(__doc__, takes_data=False)
figure, axes = panels(4, 2, width_ratios=(3, 1))
rows, starts = [], []
for seed, ((left, right), (label, (model, name))) in enumerate(zip(axes, MODELS.items(), strict=True)):
    simulation = smc.simulate(attrs.evolve(model, x0=Normal(0, 1)), 100, seed=seed)
    x, y = simulation.states[name], simulation.observations
    wrong = example.pipeline(attrs.evolve(model, x0=Uniform(10, 11)), 10_000).summaries(quantiles=())
    first, second = wrong.smoother("backward-equation").run(y), initialize_filter(wrong, y)
    means = {"filter": first.filtered, "backward": first.smoothed, "initialized filter": second.filtered}
    means = {method: summary.mean(name) for method, summary in means.items()}
    for span, steps in {"1 to 5": slice(5), "21 to 100": slice(20, None)}.items():
        errors = {method: distance(mean[steps], x[steps]) for method, mean in means.items()}
        rows.append({"error": f"{label}, steps {span}"} | errors)

    x0 = second.particles(0)[name]
    starts.append({"x0": label, "mean": x0.mean(), "deviation": x0.std(), "as drawn": float(simulation.initial[name])})
    true_curve(left, x)
    curve(left, means["filter"], "filter", "C1")
    curve(left, means["backward"], "backward smoother")
    title(left, label[0].upper() + label[1:], legend=seed == 0)
    right.hist(x0, 40, density=True, alpha=0.5)
    right.plot(places := np.linspace(-6, 6, 200), stats.norm.pdf(places), "k--", lw=0.9)
    title(right, "Estimated $x_0$, and N(0, 1)")

table, starts = example.table(rows), example.table(starts, "x0")
example.save(figure)
