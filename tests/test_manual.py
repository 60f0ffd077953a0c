"""Runs each page's Python blocks in order, as a reader would."""

import re
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def blocks(page):
    text = page.read_text(encoding="utf-8")
    found = re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, each.start(1)) + each[1] for each in found]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    module = types.ModuleType("__main__")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setitem(sys.modules, "__main__", module)
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), vars(module))
