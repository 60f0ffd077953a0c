"""The hooks that a plugin may implement, each marked with `@smc.hookimpl`. It may leave out any argument."""

from smcframe.engine.hookspecs import (
    Progress,
    hookimpl,
    smcframe_run_end,
    smcframe_run_start,
    smcframe_step,
    smcframe_tasks,
)
from smcframe.engine.registry import smcframe_register

__all__ = [
    "Progress",
    "hookimpl",
    "smcframe_register",
    "smcframe_run_end",
    "smcframe_run_start",
    "smcframe_step",
    "smcframe_tasks",
]
