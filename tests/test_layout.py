"""The source's imports form no circle. import-linter holds them to the layers, and allows circles within one."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imports(package):
    """For each module, those of the package that it imports, in functions and for type checkers too."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in package.rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {each.name for each in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = [f"{node.module}.{each.name}" for each in node.names]
                found[name] |= {each if each in paths else node.module for each in inner}
    return {name: {each for each in targets if each.split(".")[0] == package.name} for name, targets in found.items()}


@pytest.mark.parametrize("package", ["smcframe", "contrib_models/smcframe_models"])
def test_no_two_files_import_each_other_however_indirectly(package):
    graph = imports(ROOT / package)
    assert set().union(*graph.values()) <= graph.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 10


def test_a_circle_is_found_behind_type_checking_and_inside_a_function(tmp_path):
    (tmp_path / "a.py").write_text(f"if TYPE_CHECKING:\n    from {tmp_path.name}.b import B\n")
    (tmp_path / "b.py").write_text(f"def late():\n    from {tmp_path.name} import a\n")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports(tmp_path)).prepare()
