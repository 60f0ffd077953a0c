"""pandas is slow to import, and data without labels do not need it, so it waits for its first use."""

from typing import TYPE_CHECKING

from smcframe.kernels.lazy import LazyModule

if TYPE_CHECKING:
    import pandas as pd
else:
    pd = LazyModule("pandas")
