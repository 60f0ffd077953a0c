"""How a result was made, in values that JSON can hold."""

from __future__ import annotations

import functools
import hashlib
import math
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import attrs
import numpy as np

from smcframe.engine.plan import Plan
from smcframe.engine.registry import registry
from smcframe.model.signature import Signature
from smcframe.version import __version__


def plain(value: Any) -> Any:
    """A value as numbers, text, lists and mappings. A large array is given by its digest."""
    if attrs.has(type(value)):
        fields = {each.alias: getattr(value, each.name) for each in attrs.fields(type(value)) if each.init}
        return {"class": type(value).__name__, "options": plain(fields)}
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray) and value.size > 64 and value.dtype.kind != "O":
        digest = hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()
        return {"array": list(value.shape), "dtype": str(value.dtype), "sha256": digest} | _sums(value)
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(each) for each in (value if isinstance(value, list | tuple) else sorted(value))]
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    if hasattr(value, "__name__"):
        return {"function": value.__name__}
    public = {name: each for name, each in getattr(value, "__dict__", {}).items() if _is_simple(each)}
    return {"class": type(value).__name__, "options": plain(public)}


def _sums(array: np.ndarray) -> dict[str, list[float]]:
    """What tells rounding from an edit, as a digest cannot: the magnitudes' sum, and two that tell places apart."""
    if array.dtype.kind != "f":
        return {}
    flat = array.ravel().astype(np.float64, copy=False)
    places = np.arange(array.size)
    with np.errstate(all="ignore"):
        sums = [abs(flat).sum(), *((flat * (1 - places % period / (2 * period))).sum() for period in (1009, 1013))]
    return {"sums": list(map(float, sums))} if np.isfinite(sums).all() else {}


def _is_simple(value: Any) -> bool:
    """Whether an attribute of an ordinary object can be described without the risk of a cycle."""
    if isinstance(value, tuple):
        return all(map(_is_simple, value))
    return value is None or isinstance(value, int | float | str | np.ndarray | np.generic)


def part_settings(part: Any) -> dict[str, Any] | None:
    """A part's registered name if it has one, its class, and every option, defaults included."""
    return None if part is None else {"name": registry().name_of(part), **plain(part)}


def plan_settings(plan: Plan, seed: int) -> dict[str, Any]:
    """All that decides the numbers of a run by particles, but for the data."""
    return {
        "method": (registry().name_of(plan.method) or type(plan.method).__name__) if plan.method else "particles",
        **{kind: part_settings(getattr(plan, kind)) for kind in ("model", "proposal", "resampler", "smoother")},
        "particles": plan.particles,
        "block": plan.block_size,
        "resample_below": plan.threshold,
        "seed": seed,
        "stream": plain(plan.stream),
        "compile": plan.compile,
        "summaries": plan.summaries and plain(plan.summaries)["options"],
        "keep": plain(plan.keep),
        **({"cloud": plain(plan.x0)["options"]} if plan.x0 else {}),
    }


def angle_settings(signature: Signature) -> dict[str, Any]:
    """What the plots need to know of any angles: their names, and the numbers of the observed columns."""
    columns = np.flatnonzero(signature.circular_columns).tolist()
    return {"angles": {"names": list(signature.angles), "columns": columns}} if signature.angles or columns else {}


@functools.cache
def environment() -> dict[str, str]:
    """What must be the same for a seed to give the same bits."""
    from llvmlite import binding

    versions = {name: metadata.version(name) for name in ("numpy", "numba", "scipy")}
    processor = f"{platform.machine()} {binding.get_host_cpu_name()}"
    return {"smcframe": __version__, **versions, "processor": processor}
