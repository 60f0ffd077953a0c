"""Runs each page's Python blocks in order, as a reader would, and compares what they print with what the page shows.

A `text` block that directly follows a `python` block is that block's output.
"""

import os
import re
import sys
import types
from decimal import Decimal
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")
PLACE = re.compile(r"line\s+\d+\s+of\s+\S+\.(?:py|md)")


def examples(text):
    """Each block's first line number, its code, and the output that the page shows for it, or None."""
    return [(text.count("\n", 0, each.start(1)) + 1, each[1], each[2]) for each in EXAMPLE.finditer(text)]


def agree(shown, printed):
    """Whether the words and the whole numbers are the same, and each decimal is within one in its last shown digit.

    Rounding differs between processors and between versions of the libraries, and can tip that digit. Spacing is
    ignored, so that a page may wrap a long line. So is a place in the source, which depends on the reader's file.
    """
    ours, theirs = (DECIMAL.split(PLACE.sub("a line", each)) for each in (shown, printed))
    if [each.split() for each in ours[::2]] != [each.split() for each in theirs[::2]]:
        return False
    pairs = zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2]), strict=True)
    return all(abs(one - other) <= Decimal(10) ** one.as_tuple().exponent for one, other in pairs)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples(page.read_text("utf-8"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    module = types.ModuleType("__main__")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setitem(sys.modules, "__main__", module)
    differences = []
    for line, code, shown in examples(page.read_text("utf-8")):
        exec(compile("\n" * (line - 1) + code, str(page), "exec"), vars(module))
        printed = capsys.readouterr().out.replace(f"{tmp_path}{os.sep}", "")
        if shown is not None and not agree(shown, printed):
            differences.append(f"The example at {page.name}:{line} shows\n{shown}but prints\n{printed}")
    assert not differences, "\n".join(differences)


def test_only_a_text_block_directly_after_the_code_is_its_output():
    page = "```python\na\n```\n\n```text\n1\n```\n\n```python\nb\n```\n\nA folder:\n\n```text\nruns/\n```\n"
    assert examples(page) == [(2, "a\n", "1\n"), (10, "b\n", None)]


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("step 12: -254.8, 1.5e-05", True),
        ("step  12:\n-254.9, 1.4e-05\n", True),
        ("step 12: -254.6, 1.5e-05", False),
        ("step 12: 254.8, 1.5e-05", False),
        ("step 12: -254.8, 1.5e-06", False),
        ("step 13: -254.8, 1.5e-05", False),
        ("stop 12: -254.8, 1.5e-05", False),
        ("step 12: nan, 1.5e-05", False),
        ("step 12: -254.8, 1.5e-05 0.0", False),
        ("", False),
    ],
)
def test_rounding_is_forgiven_and_a_wrong_figure_or_word_is_not(printed, expected):
    assert agree("step 12: -254.8, 1.5e-05", printed) == expected
