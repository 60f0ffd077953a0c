"""Each plugin as a user gets it: from its wheel, in a clean environment, where its own tests then run.

This downloads packages, so it is left to `tox -e plugins`.
"""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from uv import find_uv_bin

HERE = Path(__file__).parent
CLEAN = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")}


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=CLEAN, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built(project, folder):
    run(find_uv_bin(), "build", "--out-dir", folder, project, cwd=folder)
    return next(folder.glob("*.whl"))


def installed(*requirements, cwd):
    run(find_uv_bin(), "venv", "--python", sys.executable, "env", cwd=cwd)
    run(find_uv_bin(), "pip", "install", "--python", "env", *requirements, cwd=cwd)
    return cwd / "env" / "bin"


@pytest.fixture(scope="module")
def smcframe_wheel(tmp_path_factory):
    return built(HERE.parent, tmp_path_factory.mktemp("smcframe"))


@pytest.mark.parametrize("plugin", sorted(each.parent.name for each in HERE.glob("*/pyproject.toml")))
def test_a_plugin_works_from_its_wheel(plugin, smcframe_wheel, tmp_path):
    programs = installed(smcframe_wheel, f"{built(HERE / plugin, tmp_path)}[test]", cwd=tmp_path)
    assert plugin in run(programs / "smcframe", "list", cwd=tmp_path)
    print(run(programs / "pytest", "-q", "-p", "no:cacheprovider", HERE / plugin, cwd=tmp_path))


def test_the_guides_plugin_is_packaged_as_it_says(smcframe_wheel, tmp_path):
    guide = (HERE.parent / "docs" / "plugins.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", guide, re.MULTILINE | re.DOTALL)
    text = {kind: "\n".join(block for each, block in blocks if each == kind) for kind in ("python", "toml", "sh")}
    module = ast.parse(text["python"])
    wanted = ("smcframe_register", "Shuffled", "BestOf", "LagOne")
    module.body = [
        each
        for each in module.body
        if isinstance(each, ast.Import | ast.ImportFrom) or vars(each).get("name") in wanted
    ]
    (project := tmp_path / "project").mkdir()
    (project / "my_parts.py").write_text(ast.unparse(module))
    (project / "pyproject.toml").write_text(text["toml"])
    (tmp_path / "data.csv").write_text("y\n1.0\n0.4\n2.1\n1.8\n3.0\n2.6\n")
    programs = installed(smcframe_wheel, project, cwd=tmp_path)
    listing, result = (
        run(programs / "smcframe", *line.split()[1:], cwd=tmp_path) for line in text["sh"].splitlines()[1:]
    )
    assert all(name in listing for name in ("my-parts", "shuffled", "best-of", "lag-one"))
    assert "likelihood" in result.lower()
