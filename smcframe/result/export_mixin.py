"""The forms that a result and a forecast share."""

from __future__ import annotations

import abc
from typing import Any

from smcframe.result.exports import Names
from smcframe.result.io.text import Target, csv_text, delivered, json_text
from smcframe.result.report import Report


class Presentable(abc.ABC):
    __slots__ = ()

    @abc.abstractmethod
    def summary(self) -> Report: ...

    @abc.abstractmethod
    def to_frame(self, stages: Names = None, components: Names = None) -> Any: ...

    @abc.abstractmethod
    def _mapping(self) -> dict[str, Any]: ...

    @abc.abstractmethod
    def _writer(self) -> Any:
        """Where several processes hold this: what has one of them write a file."""

    def to_csv(
        self, path: Target = None, *, stages: Names = None, components: Names = None, overwrite: bool = False
    ) -> str | None:
        """Writes `to_frame`, or with no path returns the text. No name can act as a spreadsheet's formula."""
        return delivered(csv_text(self.to_frame(stages, components)), path, overwrite, self._writer())

    def to_json(self, path: Target = None, *, overwrite: bool = False) -> str | None:
        """Writes every summary as one object, or with no path returns the text. A missing value is null."""
        return delivered(json_text(self._mapping()), path, overwrite, self._writer())

    def __str__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
