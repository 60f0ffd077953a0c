"""Kitagawa (1998), section 4.4 and Figure 8: monthly sales as trend times season times noise."""

import numpy as np
import recipes
from gallery import Example, panels

import smcframe_models as models
from smcframe import plotting

VARIANCES = ["log10_trend.tau2", "log10_seasonal.tau2", "log10_sigma2"]

example = Example(__doc__)
y, _ = example.data(recipes.monthly_sales, positive=True)
model = models.suited(models.multiplicative_seasonal, y, period=12)
pipeline = example.pipeline(model, example.size(small=4000, paper=100_000)).smoother("fixed-lag", lag=25)
names = ["trend", "seasonal", "fitted", *VARIANCES]
result = pipeline.summaries(components=names, predicted=False, filtered=False).run(y)

medians = {name: result.smoothed.median(name) for name in VARIANCES}
table = example.table(
    [
        {"variance": name, "least": each.min(), "greatest": each.max(), "decades": np.ptp(each), "paper": printed}
        for (name, each), printed in zip(medians.items(), ("about 2", "few", "about 1"), strict=True)
    ]
)

example.save(plotting.decomposition(result)[0].figure)
figure, axes = panels(3, height=1.7, sharex=True)
plotting.parameters(result, VARIANCES, axes=axes)
example.save(figure, "variances")
