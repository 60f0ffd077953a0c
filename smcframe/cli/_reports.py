"""What the command says of a run, to people and to programs."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import attrs

from smcframe.cli._console import as_json, wrapped
from smcframe.cli._job import Job
from smcframe.result import Forecast, Result
from smcframe.result.exports import forecast_mapping


@attrs.frozen(eq=False)
class Report:
    result: Result
    job: Job = attrs.Factory(Job)
    forecast: Forecast | None = None
    notes: list[str] = attrs.Factory(list)
    warnings: list[str] = attrs.Factory(list)
    whole_forecast: bool = False

    def text(self, written: list[Path]) -> str:
        parts = [f"log-likelihood {self.result.log_likelihood:.4f}"]
        parts.append("\n".join(wrapped(note, "- ", "  ") for note in self.notes))
        if written:
            parts.append(wrapped(f"Wrote {written[0].parent}: {', '.join(each.name for each in written)}"))
        return "\n\n".join(filter(None, parts))

    def facts(self, written: list[Path]) -> dict[str, Any]:
        result = self.result
        return {
            "log_likelihood": result.log_likelihood,
            "steps": len(result),
            "method": result.settings["method"],
            "seed": result.seed,
            "compiled": result.compiled,
            "forecast": None if self.forecast is None else forecast_mapping(self.forecast),
            "notes": self.notes,
            "warnings": self.warnings,
            "settings": result.settings,
            "files": [str(each) for each in written],
        }

    def files(self) -> dict[str, bytes]:
        return {"summary.txt": (self.text([]) + "\n").encode(), "summary.json": as_json(self.facts([])).encode()}
