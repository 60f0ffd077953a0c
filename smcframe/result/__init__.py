"""What a run gives."""

from smcframe.result.forecast import Forecast
from smcframe.result.particles import Particles
from smcframe.result.result import Result
from smcframe.result.summary import Summary

__all__ = ["Forecast", "Particles", "Result", "Summary"]
