"""The filter, one observation at a time."""

from smcframe.pipeline.online import OnlineFilter, Update

__all__ = ["OnlineFilter", "Update"]
