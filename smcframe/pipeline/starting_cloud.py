"""From the particles that a user gives to `Pipeline.start`, the cloud at which the filter starts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe.engine.cloud import Arrays
from smcframe.engine.given_cloud import GivenCloud
from smcframe.engine.plan import Plan
from smcframe.errors import DataError, OptionError
from smcframe.model.rng import Randomness
from smcframe.result import Particles


def starting_cloud(cloud: Mapping[str, Any] | None, weights: Any, plan: Plan) -> GivenCloud | None:
    """The cloud as it is, if the filter can take it so. Otherwise it is resampled, with no random numbers."""
    if cloud is None:
        if weights is not None:
            raise OptionError("weights= are those of a cloud: give cloud= too.")
        return None
    values = _values(cloud)
    count = next(iter(values.values())).shape[-1]
    if weights is not None:
        log_weights = _logs(weights, count)
    else:
        log_weights = np.array(cloud.unnormalised) if isinstance(cloud, Particles) else np.zeros(count)
    if count == plan.cloud_size and (plan.method is None or plan.method.has_weights):
        return GivenCloud(values, log_weights)
    running = np.cumsum(np.exp(log_weights - log_weights.max()))
    picks = np.searchsorted(running, (np.arange(plan.cloud_size) + 0.5) * (running[-1] / plan.cloud_size))
    return GivenCloud({name: array.take(picks, -1) for name, array in values.items()}, np.zeros(plan.cloud_size))


def _values(cloud: Any) -> Arrays:
    if not hasattr(cloud, "items") or not len(cloud):
        raise OptionError(
            f"cloud is {cloud!r}: give particles, such as result.particles(), or a mapping from components to arrays."
        )
    values = {name: _numbers(each, f"The cloud's {name!r}") for name, each in cloud.items()}
    if len(set((counts := {name: array.shape[-1] for name, array in values.items()}).values())) > 1:
        raise DataError(
            f"The cloud's arrays differ in their number of particles, {counts}: put those on the last axis."
        )
    return values | _drawn(cloud) if isinstance(cloud, Particles) and cloud.gaussian else values


def _numbers(given: Any, what: str) -> np.ndarray:
    """A copy, so that later changes to the user's array do not reach the filter."""
    try:
        array = np.array(given)
    except ValueError:  # its rows differ in length
        array = np.empty(0)
    if array.dtype.kind not in "biuf" or not array.ndim or not array.size:
        raise DataError(f"{what} is {given!r}: give an array of numbers, with the particles on its last axis.")
    if len(bad := np.argwhere(~np.isfinite(array))):
        raise DataError(f"{what} is {array[tuple(bad[0])]} for particle {bad[0, -1]}: give finite numbers.")
    return array


def _logs(weights: Any, count: int) -> np.ndarray:
    array = _numbers(weights, "weights").astype(np.float64)
    if array.shape != (count,) or array.min() < 0 or not array.any():
        raise DataError(f"weights is {array}: give {count} numbers, of which none is negative and one is positive.")
    with np.errstate(divide="ignore"):
        return np.log(array)


def _drawn(cloud: Particles) -> Arrays:
    """Where each particle holds a normal distribution, a point from it."""
    assert cloud.gaussian
    variances, axes = np.linalg.eigh(np.moveaxis(cloud.gaussian.covariance, -1, 0))
    normals = Randomness(0, ("given cloud",)).generator("points", 0).standard_normal(variances.shape)
    errors = np.einsum("mij,mj->im", axes, np.sqrt(variances.clip(0)) * normals)
    means = [cloud[name] for name in cloud.gaussian.names]
    parts = np.split(errors, np.cumsum([each.size // cloud.size for each in means])[:-1])
    return {
        name: mean + part.reshape(mean.shape)
        for name, mean, part in zip(cloud.gaussian.names, means, parts, strict=True)
    }
