"""Whether a result can be trusted, in plain words that say what to try."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterator, Sequence
from typing import TypeVar

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.kernels.lazy import special
from smcframe.result import ensemble_checks, residual_tests
from smcframe.result.data import ResultData
from smcframe.result.residual_tests import LEAST, Departure
from smcframe.result.roles import Roles

LEVEL = 0.01
"""How often a right model has any finding about its residuals, however many columns it has."""
WARNINGS = ("warnings",)
"""The key, in a result's extras, of what its model and parts warned of."""
R = TypeVar("R", bound=ResultData)
COLLAPSED = 2.0
"""No effective sample size from this up is a collapse."""
OTHER_PROPOSALS = "other_proposals"
"""The key, in the settings of a run that went badly, of the proposals that could have run it instead."""
_WIDTH = 100


@attrs.frozen
class Finding:
    """One reason for doubt. `kind` is for programs, and stays the same when the wording changes."""

    kind: str
    message: str


@attrs.frozen(repr=False)
class Verdict:
    """What the weights, the residuals and the parts of a run say of it."""

    findings: tuple[Finding, ...]
    unchecked: tuple[str, ...]
    """What could not be looked at, and why."""

    @property
    def ok(self) -> bool:
        """Whether nothing was found. That is no proof, and least of all if something is `unchecked`."""
        return not self.findings

    @property
    def kinds(self) -> set[str]:
        return {finding.kind for finding in self.findings}

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    @property
    def headline(self) -> str:
        if self.findings:
            return f"{len(self.findings)} warning{'s' if len(self.findings) > 1 else ''}."
        if self.unchecked:
            return "No sign of trouble in what could be checked."
        return "No sign of trouble: the one-step predictions fit the data."

    def __str__(self) -> str:
        items = (printable(each) for each in (*self.warnings, *self.unchecked))
        wrap = textwrap.TextWrapper(_WIDTH, "- ", "  ", break_on_hyphens=False, break_long_words=False)
        return "\n".join([f"Verdict: {self.headline}", *map(wrap.fill, items)])

    def __repr__(self) -> str:
        return f"Verdict(ok={self.ok}, kinds={sorted(self.kinds)})"

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{as_html(each)}</li>" for each in (*self.warnings, *self.unchecked))
        return without_formulas(f"<p><b>Verdict:</b> {self.headline}</p>" + (f"<ul>{items}</ul>" if items else ""))


def printable(text: object) -> str:
    """The text with its control characters escaped, so that a name from a file cannot steer the terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


def as_html(text: object) -> str:
    """Escaped text that a notebook will not take for a formula: each `$` and backslash is in an element of its own."""
    return html.escape(printable(text)).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def without_formulas(markup: str) -> str:
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


def verdict(result: ResultData) -> Verdict:
    """See `Result.verdict`."""
    findings = [*_weight_findings(result), *filter(None, [loss(result)]), *_residual_findings(result)]
    findings += [Finding(*each) for each in ensemble_checks.findings(result)]
    findings += [Finding("reported", str(each)) for each in result.extras.get(WARNINGS, ())]
    return Verdict(tuple(findings), tuple(_unchecked(result)))


def with_warnings(result: R, messages: list[str]) -> R:
    """Keeps what was warned of during a run, for whoever reads the result later."""
    messages = [*result.extras.get(WARNINGS, ()), *messages]
    return attrs.evolve(result, extras={**result.extras, WARNINGS: np.array(messages)}) if messages else result


def is_degenerate(result: ResultData) -> bool:
    """Whether the particles were too few for the model, so that the verdict will advise another proposal."""
    return any(_weight_findings(result)) or bool(_lost_spans(result))


def _or_proposals(names: Sequence[str]) -> str:
    """A proposal is given by its name. Anything else is in words that are shown as they are."""
    return "".join(f", or {name}" if "(" in name else f', or .proposal("{name}")' for name in names)


def collapse(ess: np.ndarray, first: int, series: Series, particles: int, others: Sequence[str] = ()) -> Finding | None:
    """Whether one particle took all the weight. `ess` begins at step `first`. `others` names proposals to suggest."""
    rows = np.flatnonzero(ess < min(COLLAPSED, 1 + particles / 100))
    if not len(rows) or particles < 10:
        return None
    more = f", and at {len(rows) - 1} later step(s)" if len(rows) > 1 else ""
    return Finding(
        "collapse",
        f"The weights collapsed onto a single particle (ESS {ess[rows[0]]:.3g} of {particles}) at "
        f"{series.moment(first + int(rows[0]))}{more}, so the likelihood and the summaries from "
        "there on may be far off. If that observation is an outlier, give the noise heavier tails; "
        f"otherwise use more particles{_or_proposals(others)}.",
    )


def _weight_findings(result: ResultData) -> Iterator[Finding]:
    if ("ess",) not in result.columns or not len(result):
        return
    ess = result.ess
    particles = result.settings["particles"]
    others = result.settings.get(OTHER_PROPOSALS, ())
    least = min(25.0, particles / 10)
    count = np.count_nonzero(ess < least)
    if found := collapse(ess, 1, result.series, particles, others):
        yield found
    elif count > 0.02 * len(ess):
        yield Finding(
            "few particles",
            f"Fewer than {least:.3g} of the {particles:,} particles counted at {count} step(s), and only "
            f"{ess.min():.3g} at {_at(result, np.argmin(ess))}, so the likelihood is noisy, and the bands there "
            f"are too narrow. Use more particles{_or_proposals(others)}.",
        )


def _lost_spans(result: ResultData) -> list[slice]:
    if ("residuals",) not in result.columns or result.settings.get("method") in ("kalman", "grid", None):
        return []
    return residual_tests.lost_spans(result.columns["residuals",])


def loss(result: ResultData) -> Finding | None:
    """Whether an approximate filter has drifted away from the data. Its weights need not show it."""
    if not (spans := _lost_spans(result)):
        return None
    rows = max(spans, key=lambda span: span.stop - span.start)
    during = result.columns["residuals",][rows]
    share = np.mean(np.abs(during[during == during] - 0.5) > 0.997 / 2)
    remedy = "The linearisation may have failed: use a particle filter."
    looks = ""
    if ensemble_checks.is_checked(result):
        remedy = "Use more members, or more inflation."
    elif "particles" in result.settings:
        remedy = (
            f"Use many more particles, or more system noise{_or_proposals(result.settings.get(OTHER_PROPOSALS, ()))}."
        )
        if (typical := np.median(result.ess[rows]) / result.settings["particles"]) > 0.1:
            looks = f" The ESS looks healthy, at {typical:.0%}, because the particles are all about equally wrong."
    more = f" (the longest of {len(spans)} such stretches)" if len(spans) > 1 else ""
    return Finding(
        "lost",
        f"The filter has lost the state: from {_at(result, rows.start)} to {_at(result, rows.stop - 1)}{more}, "
        f"{share:.0%} of the observations lie outside their predicted 99.7% "
        f"bands, and stay to one side of them, so do not trust the summaries there, or the likelihood.{looks} "
        f"{remedy} If that does not help, the model cannot move as the data do: give its noise a larger scale or "
        "heavier tails.",
    )


def residual_scores(result: ResultData) -> np.ndarray:
    """The residuals as standard normals, of shape `(steps, columns)`."""
    proposal = result.settings.get("proposal")
    # A guided filter may have no predicted particle near the observation, so it cannot resolve a far tail.
    is_guided = proposal is not None and proposal.get("name") not in ("system-noise", "rao-blackwell")
    floor = 0.5 / max(result.settings["particles"], 100) if is_guided else 1e-15
    return special.ndtri(np.clip(result.columns["residuals",], floor, 1 - floor))


def _residual_findings(result: ResultData) -> Iterator[Finding]:
    if ("residuals",) not in result.columns:
        return
    # Where the state is lost, every test fails, and none says anything of the model.
    kept = residual_scores(result)
    spans = _lost_spans(result)
    if sum(span.stop - span.start for span in spans) > len(result) / 3:
        return
    for span in spans:
        kept[span] = np.nan
    columns = dict(zip(result.series.columns, kept.T, strict=True))
    testable = {name: each for name, each in columns.items() if np.count_nonzero(each == each) >= LEAST}
    by_kind: dict[str, list[tuple[str, Departure]]] = {}
    for name, scores in testable.items():
        for departure in residual_tests.departures(scores, LEVEL / len(testable), result.series.seasons.values()):
            by_kind.setdefault(departure.kind, []).append((name, departure))
    for kind, found in by_kind.items():
        name, worst = min(found, key=lambda each: each[1].p_value)
        others = f" (and {len(found) - 1} more of the {len(columns)} columns)" if len(found) > 1 else ""
        yield Finding(kind, _message(worst, f"{name}{others}", columns[name], result))


def _message(found: Departure, name: str, scores: np.ndarray, result: ResultData) -> str:
    seen = scores[scores == scores]
    has_logs = not np.any(result.series.values <= 0) and Roles.of(result).link == "identity"
    heavy = "t or Cauchy noise" if Roles.of(result).link == "identity" else "a distribution with heavier tails"
    needs = ", which takes particles" if "kalman" in str(result.settings.get("method")) else ""
    match found.kind:
        case "bias":
            return (
                f"The predictions of {name} run too {'low' if found.size > 0 else 'high'}: "
                f"{np.mean(seen > 0):.0%} of the observations lie above their predicted median, not 50%. "
                "Give the model a slope or a mean, or check the prior of x0."
            )
        case "narrow":
            others = " If they are right, use more particles." if result.settings.get("particles") else ""
            return (
                f"The predictions of {name} are too sure: {np.mean(np.abs(seen) > 1.96):.0%} of the observations "
                f"lie outside their 95% bands. Raise the noise variances, or fit them.{others}"
            )
        case "wide":
            return (
                f"The predictions of {name} are too vague: their errors are only {found.size:.0%} of the size "
                "that the model expects, so its bands are wider than need be. Lower the noise variances, or fit them."
            )
        case "tails":
            return (
                f"The errors of {name} have heavier tails than the model allows: {np.sum(np.abs(seen) > 3)} of "
                f"{len(seen):,} lie outside their 99.7% bands, the worst at {_at(result, found.where)}. Check "
                f"those values. For outliers give the observation {heavy}, and for jumps the state{needs}."
            )
        case "correlation":
            return (
                f"The errors of {name} are correlated ({found.size:+.2f} at lag {found.where}), so the model "
                f"leaves a pattern unused. {_correlation_remedy(found)}"
            )
        case "period":
            calendar = "".join(f" ({key})" for key, each in result.series.seasons.items() if each == found.size)
            steps = f"{found.size:.5g}" if calendar or found.size % 1 == 0 else f"about {found.size:.3g}"
            return (
                f"The errors of {name} repeat with a period of {steps} steps{calendar}. Add a season of that period, "
                "or let the one there is change faster or have more harmonics."
            )
        case "clustering":
            logs = "; or, if it grows with the level, model the logarithm" if has_logs else ""
            return (
                f"Large errors of {name} come together, so the bands are too wide at some times and too narrow at "
                f"others. Let the variance move or switch{needs}{logs}."
            )
    logs = "model their logarithm, or " if has_logs else ""
    return (
        f"The errors of {name} do not have the shape that the model expects: a predicted probability is off by up "
        f"to {found.size:.0%}. If the data are skewed, {logs}change the observation's distribution{needs}."
    )


def _correlation_remedy(found: Departure) -> str:
    if found.lasting:
        return "The state follows the data too slowly: raise its noise, or add a slope or an autoregression."
    if found.where == 1:
        return "The state chases the noise: lower its own noise, or raise the observation's."
    if found.size < 0 or found.where == 2:
        return "Add an autoregression, a cycle or a season, or fit the variances."
    return f"Add a season or a cycle of period {found.where}, or let the one there is change faster."


def _unchecked(result: ResultData) -> Iterator[str]:
    if ("residuals",) not in result.columns:
        how = ".summaries(residuals=True)" if result.settings.get("particles") else "residuals=True"
        how += " and another proposal" * ("why_unfiltered" in result.settings)
        kept = "" if ensemble_checks.is_checked(result) else ", and whether the filter kept to the data"
        yield f"Not checked: whether the model fits{kept}. Run with {how}."
        return
    names = np.array(result.series.columns)
    counts, present = (np.sum(each == each, axis=0) for each in (result.columns["residuals",], result.series.values))
    for which, reason in (
        ((counts == 0) & (present > 0), "its distribution has no cdf. Give it one"),
        ((counts < LEAST) & ((counts > 0) | (present == 0)), f"that takes {LEAST} observations or more"),
    ):
        if which.any():
            listed = ", ".join(names[which][:5]) + (", ..." if which.sum() > 5 else "")
            yield f"Not checked: whether the model fits {listed}, since {reason}."


def _at(result: ResultData, row: int | np.integer) -> str:
    return str(result.series.moment(int(row) + 1))
