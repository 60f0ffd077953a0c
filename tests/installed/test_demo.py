"""The product as a user gets it: installed in a clean environment, and run outside the checkout.

These tests download packages, so they are left to `tox -e installed`.
"""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from uv import find_uv_bin

ROOT = Path(__file__).parents[2]
CLEAN = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")}


def run(*command, cwd, **variables):
    done = subprocess.run(command, cwd=cwd, env=CLEAN | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def installed(requirement, folder):
    run(find_uv_bin(), "venv", "--python", sys.executable, "env", cwd=folder)
    run(find_uv_bin(), "pip", "install", "--python", "env", requirement, cwd=folder)
    return folder / "env" / "bin"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source distribution, so that both are complete."""
    folder = tmp_path_factory.mktemp("dist")
    run(find_uv_bin(), "build", "--out-dir", folder, ROOT, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a repository of one commit."""
    folder = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "All", cwd=folder)
    return folder


@pytest.mark.parametrize(("source", "scheme"), [("wheel", ""), ("repository", "git+")])
def test_the_demo_runs(source, scheme, request, tmp_path):
    programs = installed(f"smcframe[plot] @ {scheme}{request.getfixturevalue(source).as_uri()}", tmp_path)
    printed = run(programs / "smcframe", "demo", cwd=tmp_path)
    assert "1899" in printed
    assert re.search(r"-6[34]\d\.\d", printed)
    assert (tmp_path / "smcframe-demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_wheel_holds_two_typed_packages_and_nothing_else(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"smcframe", "smcframe_models"}
    assert {"smcframe/py.typed", "smcframe_models/py.typed"} <= set(names)


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs a folder that not even root can write to")
def test_a_filter_runs_compiled_with_no_extras_and_nothing_writable(wheel, tmp_path):
    script = "import smcframe as smc; r = smc.Pipeline('trend').seed(1).run([1, 0, 2]); print(r.compiled)"
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "SMCFRAME_CACHE", "TMPDIR"), "/proc/nowhere")
    assert run(installed(wheel, tmp_path) / "python", "-B", "-c", script, cwd="/proc", **nowhere) == "True\n"
