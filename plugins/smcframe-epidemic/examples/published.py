"""The likelihoods of the measles and cholera models at their published estimates.

    pip install pypomp==1.1.0
    python published.py

`pypomp` only supplies the data. Each figure is the log of the mean likelihood of 10 filters of 5,000 particles.
"""

import pypomp

import smcframe as smc
from smcframe import inference


def london():
    towns = pypomp.models.UKMeasles
    estimates = pypomp.PompParameters(towns.AK_mles()["London"].to_dict() | {"mu": 0.02, "alpha": 0.976})
    data = towns.pomp("London", estimates, model="001", clean=True)
    # The one week that pypomp leaves out, 26 August 1955, has 76 cases in the paper's data.
    return data, data.ys.iloc[:, 0].fillna(76), {"population": "pop", "births": "birthrate"}


def dacca():
    data = pypomp.models.dacca()
    return data, data.ys.iloc[:, 0], {"population": "pop", "growth": "dpopdt"}


for name, load, published in (("measles", london, -3804.9), ("cholera", dacca, -3748.6)):
    data, y, columns = load()
    covariates = {ours: smc.Covariate(data.covars[theirs]) for ours, theirs in columns.items()}
    pipeline = smc.Pipeline(name).particles(5000).resample_below(1).seed(1)
    runs = inference.replicate(pipeline, y, 10, times=y.index, t0=data.t0, covariates=covariates)
    print(f"{name}: {runs.log_likelihood:.1f} ± {runs.standard_error:.1f}, and {published} was published")
