"""Finds a part's checks, and runs them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.engine.registry import KINDS, build
from smcframe.errors import OptionError, SmcWarning, suggest
from smcframe.testing import distributions, executors, methods, models, observers, proposals, resamplers, smoothers
from smcframe.testing.outcomes import ConformanceError, NotApplicable
from smcframe.testing.subject import Options, Subject

_SUBJECTS: dict[type, type[Subject]] = {
    KINDS["model"]: models.ModelSubject,
    KINDS["method"]: methods.MethodSubject,
    KINDS["proposal"]: proposals.ProposalSubject,
    KINDS["resampler"]: resamplers.ResamplerSubject,
    KINDS["smoother"]: smoothers.SmootherSubject,
    KINDS["executor"]: executors.ExecutorSubject,
    KINDS["distribution"]: distributions.DistributionSubject,
}


@attrs.frozen(eq=False, repr=False)
class Check:
    """One check of one part. Calling it raises `ConformanceError` on a failure, whether expected or not."""

    part: Any
    name: str
    expected_failure: str | None
    """Why the part says that it fails."""
    _run: Callable[[], None]

    def __call__(self) -> None:
        # The kit runs few particles on purpose, and tries values far out of range.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", SmcWarning)
            self._run()

    def __repr__(self) -> str:
        return f"{type(self.part).__name__}-{self.name}"


@attrs.frozen(repr=False)
class Report:
    """What `check` found, by the checks' names. A mapping's values are the reasons."""

    passed: tuple[str, ...]
    expected_failures: Mapping[str, str]
    skipped: Mapping[str, str]

    def __repr__(self) -> str:
        lines = [f"passed: {', '.join(self.passed)}"]
        lines += [f"failed as expected: {name} ({why})" for name, why in self.expected_failures.items()]
        return "\n".join(lines + [f"skipped: {name} ({why})" for name, why in self.skipped.items()])


def checks(part: Any, /, **options: Any) -> list[Check]:
    """The checks of a part's kind, not yet run. The options are those of `check`."""
    settings = build(Options, "check", options)
    subject = _subject_of(part)(part, settings)
    subject.refuse_other_options(options)
    expected = _expected(getattr(part, "expected_failures", {}), subject) | _expected(
        settings.expected_failures, subject
    )
    return [Check(part, name, expected.get(name), getattr(subject, name)) for name in subject.names]


def check(part: Any, /, **options: Any) -> Report:
    """Runs every check of a part's kind. If any fails, it raises a `ConformanceError` that lists them all.

    Keyword Args:
        model: For a proposal, method, resampler or smoother that is made for some models only: one of them.
        y: Data for `model`, or for the part if it is a model, with any `times`, `t0` and `covariates`. By default
            they are simulated.
        particles: How many a proposal or smoother should need to come near the answer: 1,000 by default.
        support: For a distribution with no sampler, `(low, high)`: where its density must add up to 1.
        effort: Multiplies the draws and replicates. Four times the effort finds half the bias.
        seed: The kit's own. The verdict on a part is the same at every call.
        expected_failures: Reasons by the names of checks, besides those that the part declares.
    """
    passed = []
    expected, skipped, failures = {}, {}, {}
    for each in checks(part, **options):
        try:
            each()
        except NotApplicable as reason:
            skipped[each.name] = str(reason)
        except Exception as error:
            if each.expected_failure and isinstance(error, ConformanceError):
                expected[each.name] = each.expected_failure
            else:
                failures[each.name] = error
        else:
            passed.append(each.name)
            if each.expected_failure:
                failures[each.name] = ConformanceError(
                    f"It passed, but is declared to fail ({each.expected_failure}): take it out of expected_failures."
                )
    if failures:
        raise _summary(part, failures)
    return Report(tuple(passed), expected, skipped)


def parametrize(*parts: Any, **options: Any) -> Any:
    """A pytest mark that gives a test each `Check` of these parts in turn, as its argument `check`.

    In place of a part, give `checks(part, ...)` for options of its own.
    """
    import pytest

    def marks(each: Check) -> list[Any]:
        reason = each.expected_failure
        return [pytest.mark.xfail(reason=reason, raises=ConformanceError, strict=True)] if reason else []

    groups: Iterable[list[Check]] = (part if isinstance(part, list) else checks(part, **options) for part in parts)
    cases = [pytest.param(each, id=repr(each), marks=marks(each)) for group in groups for each in group]
    return pytest.mark.parametrize("check", cases)


def _subject_of(part: Any) -> type[Subject]:
    if isinstance(part, type):
        raise OptionError(f"The kit was given the class {part.__name__}: give an instance, {part.__name__}(...).")
    for base, subject in _SUBJECTS.items():
        if isinstance(part, base):
            return subject
    if observers.hooks_of(part):
        return observers.ObserverSubject
    raise OptionError(
        f"{part!r} is not a part: give an instance of a subclass of one of "
        f"{', '.join(base.__name__ for base in _SUBJECTS)}, or an observer, which has methods such as smcframe_step."
    )


def _expected(given: Any, subject: Subject) -> dict[str, str]:
    if not (isinstance(given, Mapping) and all(isinstance(why, str) and why for why in given.values())):
        raise OptionError(f"expected_failures is {given!r}: give a mapping from the names of checks to reasons.")
    for name in given:
        if name not in subject.names:
            raise OptionError(f"expected_failures names {name!r}, which is no check. {suggest(name, subject.names)}")
    return dict(given)


def _summary(part: Any, failures: Mapping[str, Exception]) -> ConformanceError:
    lines = [f"{type(part).__name__} failed {len(failures)} check(s):"]
    for name, error in failures.items():
        what = str(error) if isinstance(error, ConformanceError) else f"It raised {type(error).__name__}: {error}"
        lines.append(" ".join([f"- {name}: {what}", *getattr(error, "__notes__", ())]))
    summary = ConformanceError("\n".join(lines))
    summary.failures = {name: line.partition(": ")[2] for name, line in zip(failures, lines[1:], strict=True)}
    summary.__cause__ = next((each for each in failures.values() if not isinstance(each, ConformanceError)), None)
    return summary
