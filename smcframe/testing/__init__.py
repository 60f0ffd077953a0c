"""The conformance kit: what a model, a distribution, an observer, or a part of any other kind must pass.

A part that is inexact by design says so in `expected_failures`, a mapping from the names of checks to reasons.
"""

from smcframe.testing.outcomes import ConformanceError, NotApplicable
from smcframe.testing.runner import Check, Report, check, checks, parametrize

__all__ = ["Check", "ConformanceError", "NotApplicable", "Report", "check", "checks", "parametrize"]
