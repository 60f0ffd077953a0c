import subprocess
import sys
import textwrap

import pytest

import smcframe as smc
from smcframe.registry import registry
from support.walk import Walk, Y, same_bits

PLUGIN = """
import attrs
import smcframe as smc

@attrs.frozen
class Mine(smc.Resampler):
    def ancestors(self, weights, size, rng):
        return rng.choice(len(weights), size, p=weights)

@smc.hookimpl
def smcframe_register(registry):
    registry.add("{name}", Mine)
    {then}
"""
PLUGINS = {
    "good": PLUGIN.format(name="mine", then=""),
    "first": PLUGIN.format(name="twice", then=""),
    "second": PLUGIN.format(name="twice", then=""),
    "halfway": PLUGIN.format(name="half", then="registry.add('other', 3)"),
    "misspelt": PLUGIN.format(name="typo", then="").replace("smcframe_register", "smcframe_regitser"),
    "exits": "raise SystemExit(3)",
    "absent": "import nothing_by_this_name",
}


def test_installed_plugins_are_found_and_broken_ones_named(tmp_path):
    for name, source in PLUGINS.items():
        (tmp_path / f"plugin_{name}.py").write_text(source)
        (info := tmp_path / f"{name}-1.2.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(f"[smcframe]\nmine = plugin_{name}\n")
    script = """
        import pytest, smcframe as smc
        with pytest.warns(smc.SmcWarning) as caught:
            pipeline = smc.Pipeline("trend").compile(False).resample_below(1)
        assert sorted(str(each.message).split()[2] for each in caught) == ["absent", "exits", "halfway", "misspelt"]
        assert pipeline.resampler("mine").run([1, 2]).settings["resampler"]["name"] == "mine"
        with pytest.raises(smc.SmcError, match="'first:twice' or 'second:twice'"):
            pipeline.resampler("twice")
        assert type(pipeline.resampler("second:twice").plan.resampler).__module__ == "plugin_second"
        with pytest.raises(smc.SmcError, match="halfway.*failed to load"):
            pipeline.resampler("half")
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


class Log:
    def __init__(self):
        self.seen = []

    @smc.hookimpl
    def smcframe_run_start(self, steps):
        self.seen.append(steps)

    @smc.hookimpl
    def smcframe_step(self, progress):
        self.seen.append((progress.stage, progress.t))

    @smc.hookimpl
    def smcframe_run_end(self, result, error):
        self.seen.append(result.log_likelihood)


PIPELINE = smc.Pipeline(Walk()).seed(1)


def test_observing_changes_no_number():
    own, installed, expected = Log(), Log(), PIPELINE.run(Y)
    registry().register(installed)
    try:
        same_bits(PIPELINE.observe(own).run(Y), expected)
    finally:
        registry().unregister(installed)
    assert own.seen == installed.seen == [5, *(("filter", t) for t in range(1, 6)), expected.log_likelihood]


def test_a_failing_observer_is_named_once_and_the_run_goes_on():
    class Failing:
        def smcframe_step(self, progress):
            raise OSError("no room")

    with pytest.warns(smc.SmcWarning, match="Failing.smcframe_step raised.*no room") as caught:
        same_bits(PIPELINE.observe(Failing()).run(Y), PIPELINE.run(Y))
    assert len(caught) == 1
