"""The conformance kit: what a model, proposal, resampler, smoother, executor, distribution or observer must pass.

A part that is inexact by design says so in `expected_failures`, a mapping from the names of checks to reasons.
"""

from smcframe.testing._checks import Check, Report, check, checks, parametrize
from smcframe.testing._verdicts import ConformanceError, NotApplicable

__all__ = ["Check", "ConformanceError", "NotApplicable", "Report", "check", "checks", "parametrize"]
