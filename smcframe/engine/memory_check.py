"""The refusal of a run that cannot fit in memory."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from smcframe.errors import TooLargeError
from smcframe.support.memory import available_memory, size_in_words

if TYPE_CHECKING:
    from smcframe.engine.interfaces import Context, Smoother
    from smcframe.engine.plan import Plan

_ALWAYS_FITS = 2**27


def check_fits(plan: Plan, smoother: Smoother | None, context: Context) -> None:
    """Adds up the numbers that each particle needs at the peak of a step."""
    signature, steps = context.dynamics.signature, len(context.series)
    width = sum(each.width for each in signature.carried.values()) + context.proposal.footprint(context)
    summarised = width + sum(each.width for each in signature.derived.values())
    numbers = {"the particles": context.backend.host_numbers(width) if context.backend else 2 * width + 6}
    if plan.summaries is not None:
        kept = steps if plan.keep is None else len(plan.keep)
        numbers["the summaries and kept steps"] = (summarised + 2) * (2 + kept * (2 if smoother else 1))
    if smoother is not None:
        numbers["the smoother"] = smoother.footprint(context)
        if smoother.needs_history and context.history.in_memory:
            numbers["the history, which .checkpoint(folder) would put on disk"] = (width + 2) * (steps + 1)
    particles = context.share.size * context.share.communicator.neighbours
    needed = 8 * particles * sum(numbers.values())
    if needed > _ALWAYS_FITS and needed > (available := available_memory()):
        parts = "; ".join(f"{size_in_words(8 * particles * n)} for {what}" for what, n in numbers.items() if n)
        raise TooLargeError(
            f"{context.share.total:,} particles need about {size_in_words(needed)} on this machine ({parts}), and "
            f"{size_in_words(available)} is available: use about {context.share.total * available // needed:,.0f} "
            'or fewer, or spread them over machines with .executor("mpi").'
        )


def reuse_freed_memory() -> None:
    """Steps make and drop arrays of a megabyte or more: this saves up to a third of their time.

    glibc hands such arrays back to the system, and every page then faults in again, until it has once seen a
    larger block freed. The block is never touched, so it takes no memory.
    """
    np.empty(2**25 - 2**16, np.uint8)
