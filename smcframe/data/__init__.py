"""Observations, with their times and covariates.

Start at `series.Series`, which `convert` makes from arrays and frames, and `readers` from files. A `moment` is one of
its rows, as a step sees it. `dates`, `time_axis` and `calendars` turn dates into times, and carry them on for a
forecast. A `covariate` may have times of its own. `buffer` holds the growing series of an online filter.
"""
