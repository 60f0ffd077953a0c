"""Which of a model's components are angles. A model may have a field of its own that is called `angles`."""

from __future__ import annotations

import difflib
from collections.abc import Collection

from smcframe.errors import suggest, warn
from smcframe.model.base import Model


def declared_angles(model: Model) -> tuple[str, ...]:
    """Its `angles`, if that is a tuple of text."""
    given = getattr(model, "angles", ())
    return given if isinstance(given, tuple) and all(isinstance(name, str) for name in given) else ()


def angles_among(model: Model, names: Collection[str]) -> tuple[str, ...]:
    """Its `angles`, if each is one of these names. Otherwise none, with a warning if it looks like a slip."""
    declared = declared_angles(model)
    if declared and all(name in names for name in declared):
        return declared
    given = getattr(model, "angles", ())
    words = [each for each in (given if isinstance(given, list | tuple | set) else [given]) if isinstance(each, str)]
    if any(difflib.get_close_matches(word, names, cutoff=0.8) for word in words):
        unknown = [word for word in words if word not in names]
        remedy = suggest(unknown[0], names) if unknown else f"Write angles = {tuple(words)!r}."
        warn(
            f"{type(model).__name__}.angles is {given!r}, which is not a tuple of components' names, so no "
            f"component is treated as an angle. {remedy}"
        )
    return ()
