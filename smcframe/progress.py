"""Progress bars: on a terminal or in a notebook, once the work has lasted a while, and never two at once."""

from smcframe.pipeline.progress import show

__all__ = ["show"]
