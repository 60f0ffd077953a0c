"""Whether draws follow a law. A wrong one gives p-values far below `LEVEL` at the tests' sample sizes."""

import numpy as np
from scipy import stats

LEVEL = 1e-4


def fit(draws, cdf, edges):
    """The p-value of Pearson's test on the cells that end at `edges`, and the one beyond them."""
    assert np.isfinite(draws).all()
    edges = np.unique(edges)
    edges = edges[(cdf(edges) * len(draws) > 5) & ((1 - cdf(edges)) * len(draws) > 5)]
    expected = np.diff(cdf(edges), prepend=0, append=1) * len(draws)
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    return stats.chisquare(counts, expected).pvalue


def fit_to(draws, law):
    """`fit` against a scipy distribution, on cells that reach into both tails."""
    return fit(draws, law.cdf, law.ppf(stats.norm.cdf(np.linspace(-4, 4, 41))))
