"""The plugins, and the guide to writing one, use nothing that is free to change."""

import ast
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PUBLIC = {"smcframe", *(f"smcframe.{name}" for name in ("distributions", "errors", "inference", "parts", "testing"))}
GUIDE = (ROOT / "docs" / "plugins.md").read_text(encoding="utf-8")
SOURCES = {
    **{str(path.relative_to(ROOT)): path.read_text(encoding="utf-8") for path in ROOT.glob("plugins/*/src/**/*.py")},
    "docs/plugins.md": "\n".join(re.findall(r"^```python\n(.*?)^```", GUIDE, re.MULTILINE | re.DOTALL)),
}


def private_uses(source):
    def is_public(module, name):
        offered = getattr(importlib.import_module(module), "__all__", [name]) if module in PUBLIC else []
        return name in offered or f"{module}.{name}" in PUBLIC

    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (
                each.name for each in node.names if each.name.startswith("smcframe.") and each.name not in PUBLIC
            )
        elif isinstance(node, ast.ImportFrom) and (node.module or "").partition(".")[0] == "smcframe":
            yield from (each.name for each in node.names if not is_public(node.module, each.name))
        elif isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value)
            hidden = re.match("_[^_]", node.attr) and owner not in ("self", "super()")
            if hidden or (owner == "smc" and not is_public("smcframe", node.attr)):
                yield node.attr


@pytest.mark.parametrize("name", SOURCES)
def test_only_public_names_are_used(name):
    assert not list(private_uses(SOURCES[name]))


def test_a_private_use_would_be_found():
    source = "import smcframe.engine; from smcframe.engine.cloud import Cloud; smc.kernels; step._state; smc.Model"
    assert sorted(private_uses(source)) == ["Cloud", "_state", "kernels", "smcframe.engine"]
    assert len(SOURCES) > 4


def test_the_guide_names_all_that_plugins_are_offered():
    for module in ("smcframe.parts", "smcframe.testing"):
        assert [name for name in importlib.import_module(module).__all__ if not re.search(rf"\b{name}\b", GUIDE)] == []
