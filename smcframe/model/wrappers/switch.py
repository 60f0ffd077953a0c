"""One Markov switch: its regimes, and how it moves between them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from smcframe.distributions import Categorical
from smcframe.distributions.noise import Numbers
from smcframe.errors import OptionError
from smcframe.model.base import Model
from smcframe.model.wrappers.selection import pick

Regime = Mapping[str, Any] | Model
_STAY = 0.95


def check_name(what: str, name: object) -> None:
    """A name becomes part of a path."""
    if not (isinstance(name, str) and re.fullmatch(r"[^.\[\]]+", name)):
        raise OptionError(f"A {what} is named {name!r}: use text with no dot or bracket in it.")


def _regimes(regimes: Mapping[str, Regime]) -> dict[str, Regime]:
    if not isinstance(regimes, Mapping) or len(regimes) < 2:
        raise OptionError(
            f"Switch was given {regimes!r}: give two or more regimes by name, such as "
            "{'calm': {'sigma2': 0.01}, 'noisy': {'sigma2': 0.1}}."
        )
    for name, regime in regimes.items():
        check_name("regime", name)
        if not isinstance(regime, Mapping | Model):
            raise OptionError(f"The regime {name!r} is {regime!r}: give a mapping from paths to values, or a model.")
    return {name: regime if isinstance(regime, Model) else dict(regime) for name, regime in regimes.items()}


def _probabilities(given: Any, switch: Any, field: attrs.Attribute) -> Any:
    """`stay`, `matrix` or `initial` as plain floats, so that each has a path."""
    if given is None:
        return None
    count = len(switch.regimes)
    shapes: list[tuple[int, ...]]
    shapes, wanted = {  # type: ignore[assignment]
        "stay": ([(), (count,)], f"a probability, or {count} of them"),
        "matrix": ([(count, count)], f"{count} rows of {count} probabilities, each row adding up to 1"),
        "initial": ([(count,)], f"{count} probabilities that add up to 1"),
    }[field.name]
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    valid = array.shape in shapes and np.all((array >= 0) & (array <= 1))
    if not valid or (field.name != "stay" and np.any(np.abs(array.sum(axis=-1) - 1) > 1e-9)):
        raise OptionError(f"Switch's {field.name} is {given!r}: give {wanted}.")
    if array.ndim == 2:
        return tuple(map(tuple, array.tolist()))
    return tuple(array.tolist()) if array.ndim else float(array)


def _field(default: float | None) -> Any:
    converter = attrs.Converter(_probabilities, takes_self=True, takes_field=True)
    return attrs.field(default=default, converter=converter, kw_only=True)


@attrs.frozen
class Switch:
    """A Markov chain over named regimes, for `Switching`.

    Attributes:
        regimes: for each name, what differs from the model: a mapping from paths to values, which may be
            `Unknown`; or another model altogether.
        stay: the probability of keeping the regime, or one for each. The other regimes share the rest.
        matrix: in place of `stay`, the probabilities of going from each regime (a row) to each (a column).
        initial: the regimes' probabilities at t = 0. By default they are equal.
    """

    regimes: Mapping[str, Regime] = attrs.field(converter=_regimes, hash=False)
    stay: Any = _field(_STAY)
    matrix: Any = _field(None)
    initial: Any = _field(None)
    _transparent: ClassVar[tuple[str, ...]] = ("regimes",)

    def __attrs_post_init__(self) -> None:
        if self.matrix is not None and self.stay is not None:
            if self.stay != _STAY:
                raise OptionError("Switch has both stay and matrix: give one of them.")
            object.__setattr__(self, "stay", None)  # or it would pass for a parameter that matters
        if self.matrix is None and self.stay is None:
            raise OptionError("Switch has neither stay nor matrix: give one of them.")


def _rows(switch: Switch, elapsed: float | None) -> Sequence[Sequence[Any]]:
    """The transition matrix. In continuous time it is that of one unit of time, scaled to the sub-step."""
    count = len(switch.regimes)
    rows = switch.matrix
    if rows is None:
        stays = switch.stay if isinstance(switch.stay, tuple) else [switch.stay] * count
        rows = [_row(at, stay, [(1 - stay) / (count - 1)] * count) for at, stay in enumerate(stays)]
    if elapsed is None:
        return rows
    scaled = []
    for at, row in enumerate(rows):
        stay = row[at] ** elapsed
        share = (1 - stay) / np.maximum(1 - row[at], 1e-300)
        scaled.append(_row(at, stay, [each * share for each in row]))
    return scaled


def _row(at: int, stay: Numbers, others: Sequence[Numbers]) -> list[Numbers]:
    return [stay if to == at else other for to, other in enumerate(others)]


def first_regime(switch: Switch) -> Categorical:
    count = len(switch.regimes)
    return Categorical(list(switch.initial or [1 / count] * count))


def next_regime(switch: Switch, regime: np.ndarray, elapsed: float | None) -> Categorical:
    return Categorical([pick(regime, column) for column in zip(*_rows(switch, elapsed), strict=True)])


def earlier_regime(switch: Switch, regime: np.ndarray, elapsed: float | None) -> Categorical:
    """Each regime in proportion to its chance of leading to this one."""
    # A regime that nothing leads to would give 0 / 0.
    chances = [pick(regime, row) + 1e-300 for row in _rows(switch, elapsed)]
    total = sum(chances)
    return Categorical([chance / total for chance in chances])
