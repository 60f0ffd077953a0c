import re
from pathlib import Path

import pytest


@pytest.mark.filterwarnings("error::smcframe.SmcWarning")
def test_the_tutorial_recovers_the_truth(tmp_path, monkeypatch):
    text = (Path(__file__).parents[1] / "TUTORIAL.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)), names := {})
    fit, truth, (low, high) = names["fit"], names["truth"], names["profile"].interval
    assert names["result"].backend == "cpu"
    assert fit.converged
    assert fit.log_likelihood > names["guess"].log_likelihood + 10
    assert fit.parameters == pytest.approx({name: getattr(truth, name) for name in names["bounds"]}, rel=0.15)
    assert 41 < low < truth.reproduction < high < 49
    assert names["paths"].shape == (1000, 104)
