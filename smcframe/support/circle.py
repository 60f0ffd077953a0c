"""Arithmetic on angles in radians. Each function works on tracers as well as on arrays."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

TURN = 2 * math.pi


def turns_to(angle: Any, centre: Any) -> Any:
    """The multiple of 2 pi that, added to `angle`, brings it within pi of `centre`."""
    return TURN * np.rint((centre - angle) / TURN)


def near(angle: Any, centre: Any) -> Any:
    """The same angle on the turn about `centre`. One that is there already keeps its bits."""
    return angle + turns_to(angle, centre)
