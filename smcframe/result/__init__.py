"""What a run gives.

To read the code, start at `data`, which holds the fields, and then `result`, which adds the methods. Those call
`report`, `diagnostics`, `exports`, `io` and `plotting`.
"""

from smcframe.model.simulation import Simulation
from smcframe.result.diagnostics import Finding, Verdict
from smcframe.result.particles import Particles
from smcframe.result.report import Report
from smcframe.result.result import Forecast, Result
from smcframe.result.summary import Summary
from smcframe.result.totals import Total

__all__ = ["Finding", "Forecast", "Particles", "Report", "Result", "Simulation", "Summary", "Total", "Verdict"]
