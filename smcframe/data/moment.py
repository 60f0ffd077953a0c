"""One row of a series, with its time and covariates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

import attrs
import numpy as np

from smcframe.data.covariate import Grid
from smcframe.errors import UnknownNameError, suggest


class ReadOnlyDict(dict[str, Any]):
    __slots__ = ()

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise ValueError("the mapping is read-only")

    __setitem__ = __delitem__ = __ior__ = pop = popitem = clear = update = setdefault = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return type(self), (dict(self),)


class Covariates(ReadOnlyDict):
    """One row of the covariates."""

    __slots__ = ()

    def __missing__(self, name: str) -> NoReturn:
        forms = "with a row for each step, or as smc.Covariate(values, times)"
        remedy = suggest(name, self) if self else f"Pass it as covariates={{{name!r}: ...}}, {forms}."
        raise UnknownNameError(f"The model reads the covariate {name!r}, which was not given. {remedy}")


@attrs.define(eq=False)
class Moment:
    """All that is known of step `t` and is the same for every particle."""

    t: int
    time: float
    dt: float
    y: np.ndarray
    """The observed row, NaN where missing."""
    present: int
    """How many values of the row are not missing."""
    covariates: Mapping[str, Any]
    after_missing: bool = False
    """Whether the row before this one was wholly missing."""
    label: Any = None
    moments: Mapping[str, Any] | None = None
    """The mean and variance, in the cloud before, of the components that the model names in `moments`."""
    grids: Mapping[str, Grid] | None = attrs.field(default=None, kw_only=True)
    """The covariates that are read at a time within the step, and not from the row."""

    @property
    def observed(self) -> np.ndarray:
        """Whether each value of the row is present."""
        return self.y == self.y

    def __str__(self) -> str:
        says_more = self.label is not None and str(self.label) != str(self.t)
        return f"step {self.t} ({self.label})" if says_more else f"step {self.t}"
