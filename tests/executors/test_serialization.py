import importlib.util
import pickle
import sys

from smcframe.parts import tasks


def test_code_is_sent_whole_if_another_package_hides_its_own(tmp_path, monkeypatch):
    """As when pytest loads a folder `tests`, and some distribution has installed a package of that name."""
    for folder in ("installed", "own"):
        (tmp_path / folder / "hidden").mkdir(parents=True)
        (tmp_path / folder / "hidden" / "__init__.py").touch()
    (tmp_path / "own" / "hidden" / "code.py").write_text("def double(value):\n    return 2 * value\n")
    monkeypatch.syspath_prepend(tmp_path / "installed")
    with monkeypatch.context() as loaded:
        for name, file in (("hidden", "__init__.py"), ("hidden.code", "code.py")):
            spec = importlib.util.spec_from_file_location(name, tmp_path / "own" / "hidden" / file)
            loaded.setitem(sys.modules, name, module := importlib.util.module_from_spec(spec))
            spec.loader.exec_module(module)
        sent = pickle.dumps(tasks(module.double, [4]))
    assert [pickle.loads(pickle.dumps(task.run())).result() for task in pickle.loads(sent)] == [8]
