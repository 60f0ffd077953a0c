"""The ufuncs of floats that have code of our own, by their names in NumPy and `scipy.special`.

None calls a library, so that any target can use them. Each takes values of one width and gives the same bits at all.
"""

from __future__ import annotations

from collections.abc import Callable

from smcframe.kernels import elementary, powers, remainders, special, trigonometry
from smcframe.kernels.ir import Value

FUNCTIONS: dict[str, Callable[..., Value]] = {
    "exp": elementary.emit_exp,
    "expm1": elementary.emit_expm1,
    "log": elementary.emit_log,
    "log1p": elementary.emit_log1p,
    "logaddexp": elementary.emit_logaddexp,
    "tanh": elementary.emit_tanh,
    "power": powers.emit_power,
    "hypot": powers.emit_hypot,
    "sin": trigonometry.emit_sin,
    "cos": trigonometry.emit_cos,
    "arctan": trigonometry.emit_arctan,
    "arctan2": trigonometry.emit_arctan2,
    "fmod": remainders.emit_fmod,
    "remainder": remainders.emit_remainder,
    "floor_divide": remainders.emit_floor_divide,
    "erf": special.emit_erf,
    "erfc": special.emit_erfc,
    "ndtr": special.emit_ndtr,
    "log_ndtr": special.emit_log_ndtr,
    "gammaln": special.emit_gammaln,
}
