"""What a run tells of its own settings: those that had no effect, and the proposals that it could have used."""

from __future__ import annotations

import contextlib

import attrs
import numpy as np

from smcframe.engine.interfaces import Context
from smcframe.engine.plan import Plan
from smcframe.errors import SmcError, warn
from smcframe.model.sites import sites_of
from smcframe.proposals.auxiliary import Auxiliary
from smcframe.proposals.guided import Guided
from smcframe.proposals.rao_blackwell import RaoBlackwell
from smcframe.resamplers import Systematic

_WIDE = 8
_WIDEST = 100
"""Reading the structure of a larger state would take longer than advice is worth."""


def other_proposals(plan: Plan, context: Context) -> list[str]:
    """What could have run this model better: proposals by their names, and then any method as the call for it."""
    if plan.method:
        return _other_methods(context) if plan.method.has_weights else []
    return [*_proposals(plan, context), *_other_methods(context)]


def _other_methods(context: Context) -> list[str]:
    """For a wide state that is seen in many places, where the particles needed grow exponentially."""
    signature = context.dynamics.signature
    width = sum(each.width for each in signature.components.values())
    if min(width, signature.width) < _WIDE:
        return []
    has_counts = any(each.integer for each in signature.components.values())
    has_counts |= any(each.discrete for each in signature.outputs.values())
    local = '.method("block")' if has_counts else '.method("letkf", radius=...)'
    why = f"better, since a state of {width:,} numbers needs too many,"
    with contextlib.suppress(Exception):
        if sites_of(context.dynamics.model):
            return [f"{why} {local}"]
    if has_counts:
        return [f"{why} give the model sites() and use {local}"]
    return [f'{why} .method("etkf"); with sites() in the model, {local} needs fewer members']


def _proposals(plan: Plan, context: Context) -> list[str]:
    """Which of `guided` and `rao-blackwell` accept this model and smoother, and would move its particles otherwise."""
    signature, found = context.dynamics.signature, []
    if sum(each.width for each in signature.components.values()) + signature.width > _WIDEST:
        return []
    if isinstance(plan.proposal, RaoBlackwell):
        return []
    for name, proposal in (("guided", Guided()), ("rao-blackwell", RaoBlackwell())):
        with contextlib.suppress(SmcError), np.errstate(all="ignore"):
            if isinstance(proposal, Guided) and isinstance(plan.proposal, Guided | Auxiliary):
                continue
            prepared = proposal.prepare(context)
            if plan.smoother:
                prepared.adapt(plan.smoother, context)
            if not isinstance(prepared, Guided) or prepared._is_informed:
                found.append(name)
    return found


def warn_of_idle_options(plan: Plan) -> None:
    proposal = type(plan.proposal).__name__
    if plan.method and not (plan.method.has_weights or plan.method.resamples_always):
        if plan.resampler != Systematic() or plan.threshold != attrs.fields(Plan).threshold.default:
            warn(f"The resampler and resample_below have no effect, since the method {proposal} never resamples.")
    elif plan.proposal.resamples_always:
        if plan.threshold not in (1.0, attrs.fields(Plan).threshold.default):
            warn(f"resample_below({plan.threshold:g}) has no effect, since this {proposal} resamples at every step.")
    elif plan.threshold == 0:
        if plan.resampler != Systematic() and plan.smoother is None:
            warn(f"The resampler {type(plan.resampler).__name__} has no effect: resample_below(0) never resamples.")
        if isinstance(plan.proposal, Auxiliary):
            warn("The auxiliary proposal's look-ahead has no effect: resample_below(0) never resamples.")
