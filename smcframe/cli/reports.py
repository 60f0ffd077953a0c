"""What the command says of a run, to people and to programs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import attrs
import numpy as np

from smcframe.cli.console import in_flags, wrapped
from smcframe.cli.fitting import Fitted
from smcframe.result import Forecast, Result
from smcframe.result.diagnostics import Verdict
from smcframe.result.exports import forecast_mapping
from smcframe.result.report import Table
from smcframe.result.roles import Roles

_SCALES = {
    "log": "In the tables the state is in logs. The forecast and the plots are in the data's own units.",
    "logit": "In the tables the state is in log odds. The forecast and the plots are in the data's own units.",
}
_NOT_CONCLUSIONS = ("initial", "paths", "ancestry", "warnings")
"""The extras that `Result.initial`, `trajectories` and the verdict read."""
_MOST_VALUES = 10_000
"""A larger array is in the saved result alone."""


def _in_brief(array: np.ndarray) -> str:
    if array.size > 6:
        return f"an array of shape {array.shape}"
    return ", ".join(f"{each:.6g}" if isinstance(each, float) else str(each) for each in array.ravel().tolist())


def _shortened(table: Table) -> Table:
    heading, *rows = table.rows
    return table if len(rows) <= 6 else Table(table.title, [heading, *rows[:3], ["..."] * len(heading), rows[-1]])


@attrs.frozen(eq=False)
class Report:
    result: Result
    forecast: Forecast | None = None
    fit: Fitted | None = None
    notes: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)
    whole_forecast: bool = False

    def text(self, written: list[Path]) -> str:
        """The verdict comes last but for the files, where the eye lands."""
        rows = [[name, _in_brief(array)] for name, array in self._concluded().items()]
        parts = [
            str(self.fit.report) if self.fit else "",
            str(attrs.evolve(self.result.summary(), verdict=None)),
            Table("Concluded by the smoother:", [["", "value"], *rows]).text() if rows else "",
            self._forecast_text(),
        ]
        if notes := self.notes + [_SCALES[link] for link in _SCALES.keys() & {Roles.of(self.result).link}]:
            parts.append("\n".join(["Notes:", *(wrapped(note, "- ", "  ") for note in notes)]))
        parts.append(str(self._verdict()))
        if written:
            parts.append(wrapped(f"Wrote in {written[0].parent}: {', '.join(each.name for each in written)}"))
        return "\n\n".join(filter(None, parts))

    def _concluded(self) -> dict[str, np.ndarray]:
        """The smoother's extras. The fixed-lag smoother concludes nothing, so under it all extras are other parts'."""
        concludes = (self.result.settings.get("smoother") or {}).get("name", "fixed-lag") != "fixed-lag"
        extras = self.result.extras if concludes else {}
        return {" ".join(key): np.asarray(array) for key, array in extras.items() if key[0] not in _NOT_CONCLUSIONS}

    def _verdict(self) -> Verdict:
        found = self.result.verdict()
        findings = tuple(attrs.evolve(each, message=in_flags(each.message)) for each in found.findings)
        return Verdict(findings, tuple(map(in_flags, found.unchecked)))

    def _forecast_text(self) -> str:
        if self.forecast is None:
            return ""
        report = self.forecast.summary()
        if not self.whole_forecast:
            report = attrs.evolve(report, tables=[_shortened(table) for table in report.tables])
        return str(report)

    def facts(self, written: list[Path]) -> dict[str, Any]:
        verdict = self._verdict()
        ahead = None if self.forecast is None else forecast_mapping(self.forecast)
        return {
            "log_likelihood": self.result.log_likelihood,
            "steps": len(self.result),
            "method": self.result.settings["method"],
            "seed": self.result.seed,
            "compiled": self.result.compiled,
            "verdict": {"ok": verdict.ok, **attrs.asdict(verdict)},
            "forecast": ahead and {key: ahead[key] for key in ("index", "probabilities", "observations")},
            **({"by": self.fit.job.get("fit.by"), **self.fit.facts} if self.fit else {}),
            "extras": {
                name: array if array.size <= _MOST_VALUES else {"shape": array.shape}
                for name, array in self._concluded().items()
            },
            "notes": self.notes,
            "warnings": self.warnings,
            "settings": self.result.settings,
            "files": [str(each) for each in written],
        }
