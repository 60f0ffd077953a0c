"""Whether means and deviations come to the right values as the particles grow."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from smcframe.result.summary import Summary
from smcframe.testing.answers import Answers
from smcframe.testing.outcomes import limit, mean_and_error, require
from smcframe.testing.reference_problems import Problem
from smcframe.testing.runs import RunSubject

Estimates = dict[tuple[str, str, int, int], np.ndarray]
"""By stage, name, the state's step and the last step of data: the mean and the deviation of each row."""
_REPLICATES = 24


def estimates(summary: Summary, row: int | None, target: tuple[int, int]) -> Estimates:
    """One row of a stage's summaries. A single step's have no rows."""
    pick = ... if row is None else row
    return {
        (summary.stage, name, *target): np.reshape([summary.mean(name)[pick], summary.std(name)[pick]], (2, -1))
        for name in summary.names
    }


def require_convergence(subject: RunSubject, problem: Problem, estimate: Callable[[int, int], Estimates]) -> None:
    """`estimate(particles, replicate)` makes a run. A hint of a discrepancy calls for more particles."""
    particles = subject.given.particles
    count = _REPLICATES * subject.given.effort
    for m, lenience in ((particles, 0.5), (4 * particles, 1.0)):
        known = subject.answers(problem, m)
        runs = [estimate(m, each) for each in range(count)]
        if not (fault := _discrepancy(runs, known, lenience)):
            break
    require(not fault, f"With {m} particles, {fault}.")
    if known.exact:
        few = [estimate(particles // 16, each) for each in range(count)]
        before, after = _spread(few, known), _spread(runs, known)
        require(
            after <= before / 1.6 + 1e-9,
            f"Its error does not shrink: {before:.2g} deviations with {particles // 16} particles, and {after:.2g} "
            f"with {m}.",
        )


def _standardised(runs: list[Estimates], known: Answers) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The runs' errors and the answers' own, in deviations of the state, as `(..., mean or deviation, value)`."""
    errors, doubts, labels = [], [], []
    for key in runs[0]:
        stage, name, t, last = key
        truth = known.moments[name][t, last]
        # A state that is certain, or all but, is judged on the scale that it has at other steps.
        scale = np.maximum(truth[1], 0.1 * np.nanmax(known.moments[name][..., 1, :], axis=(0, 1)))
        scale = np.maximum(scale, 1e-6 * np.abs(truth[0]) + 1e-12)
        errors.append((np.array([run[key] for run in runs]) - truth) / scale)
        doubts.append(known.errors[name][t, last] / scale)
        rows = [name] if len(scale) == 1 else [f"{name}[{row}]" for row in range(len(scale))]
        labels += [f"of the {stage} {row!r} at step {t}, given the data to step {last}," for row in rows]
    return np.concatenate(errors, axis=-1), np.concatenate(doubts, axis=-1), labels


def _discrepancy(runs: list[Estimates], known: Answers, lenience: float) -> str | None:
    errors, doubts, labels = _standardised(runs, known)
    # Weighted estimates have a bias of the order of their variance.
    bias = np.minimum(3 * errors[:, 0].var(axis=0) + 3 * _REPLICATES * doubts[0] ** 2, 0.25)
    # A small error at every step stands out in their average.
    errors, doubts, bias = (np.concatenate([a, a.mean(-1, keepdims=True)], -1) for a in (errors, doubts, bias))
    mean, error = mean_and_error(errors)
    allowed = limit(mean.size, len(runs) if known.exact else _REPLICATES) * np.hypot(error, doubts) + bias + 0.002
    excess = np.where(np.isfinite(mean), np.abs(mean) / allowed, np.inf)
    which, place = np.unravel_index(np.argmax(excess), excess.shape)
    if excess[which, place] <= lenience:
        return None
    label = [*labels, "averaged over the steps"][place]
    return (
        f"the {('mean', 'deviation')[which]} {label} is off by {mean[which, place]:.2g} ± {error[which, place]:.1g} "
        "of the true deviation"
    )


def _spread(runs: list[Estimates], known: Answers) -> float:
    return float(np.sqrt(np.mean(_standardised(runs, known)[0] ** 2)))
