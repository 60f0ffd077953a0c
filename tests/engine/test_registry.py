import os
import subprocess
import sys
import textwrap
import zipfile

import installer
import pytest
from installer.destinations import SchemeDictionaryDestination
from installer.sources import WheelFile

import smcframe as smc
from smcframe.parts import registry
from support.saving import stop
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
WIDE = """
@attrs.frozen
class Wide(smc.distributions.Distribution):
    loc: float = 0.0

    def sample(self, noise):
        return self.loc + 2 * noise.normal()

    def log_prob(self, value):
        return smc.distributions.Normal(self.loc, 2).log_prob(value)

@smc.hookimpl"""
PLUGINS = {
    "good": PLUGIN.format(name="mine", then=""),
    "eager": PLUGIN.format(name="early", then="") + "smc.Pipeline('trend').resampler('residual')",
    "first": PLUGIN.format(name="twice", then=""),
    "Second_One": PLUGIN.format(name="twice", then="registry.add('stratified', Mine)"),
    "halfway": PLUGIN.format(name="half", then="registry.add('other', 3)"),
    "misspelt": PLUGIN.format(name="typo", then="").replace("smcframe_register", "smcframe_regitser"),
    "unmarked": PLUGIN.format(name="bare", then="").replace("@smc.hookimpl", ""),
    "dense": PLUGIN.format(name="beside", then="registry.add('wide-normal', Wide)").replace("@smc.hookimpl", WIDE),
    "exits": "raise SystemExit(3)",
    "absent": "import nothing_by_this_name",
}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs a script beside these plugins, each installed from a wheel of its own."""
    wheels, site = tmp_path_factory.mktemp("wheels"), tmp_path_factory.mktemp("site")
    for name, source in PLUGINS.items():
        info = f"{name}-1.2.dist-info"
        files = {
            f"plugin_{name}.py": source,
            f"{info}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n",
            f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            f"{info}/entry_points.txt": f"[smcframe]\nmine = plugin_{name}\n",
        }
        with zipfile.ZipFile(path := wheels / f"{name}-1.2-py3-none-any.whl", "w") as wheel:
            for file, text in (files | {f"{info}/RECORD": "".join(f"{file},,\n" for file in files)}).items():
                wheel.writestr(file, text)
        with WheelFile.open(path) as wheel:
            installer.install(wheel, SchemeDictionaryDestination({"purelib": str(site)}, sys.executable, "posix"), {})

    def run(script):
        command = [sys.executable, "-c", "import pytest, smcframe as smc\n" + textwrap.dedent(script)]
        done = subprocess.run(command, cwd=site, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    return run


def test_broken_plugins_are_named_and_a_shared_name_must_be_picked(installed):
    installed("""
        with pytest.warns(smc.SmcWarning) as caught:
            pipeline = smc.Pipeline("trend").compile(False).resample_below(1)
        expected = ["absent", "exits", "halfway", "misspelt", "unmarked"]
        assert all(name in str(each.message) for name, each in zip(expected, caught, strict=True))
        assert "@smc.hookimpl" in str(caught[-1].message)
        with pytest.raises(smc.SmcError, match="halfway.*failed to load"):
            pipeline.resampler("half")

        assert pipeline.resampler("mine").run([1, 2]).settings["resampler"]["name"] == "mine"
        entry = smc.parts.registry().find("resampler", "early")
        assert (entry.source, entry.version) == ("eager", "1.2")

        with pytest.raises(smc.SmcError, match="'first:twice' or 'second-one:twice'"):
            pipeline.resampler("twice")
        with pytest.raises(smc.SmcError, match="'smcframe:stratified' or 'second-one:stratified'"):
            pipeline.resampler("stratified")
        for name, module in {
            "first:twice": "plugin_first",
            "second-one:twice": "plugin_Second_One",
            "Second_One:twice": "plugin_Second_One",
            "smcframe:stratified": "smcframe.resamplers.systematic",
        }.items():
            assert type(pipeline.resampler(name).plan.resampler).__module__ == module

        pipeline.resampler("smcframe:stratified").run([1, 2]).save("picked.h5")
        assert len(smc.load("picked.h5", model="trend").forecast(2)) == 2
    """)


def test_a_plugins_distribution_is_listed_and_can_be_named_in_the_command(installed):
    installed("""
        import contextlib, io, json, pathlib
        from smcframe.cli import main

        def facts(*words):
            with contextlib.redirect_stdout(io.StringIO()) as out:
                assert main([*words, "--json"]) == 0
            return json.loads(out.getvalue())

        assert [each["name"] for each in facts("list", "distributions")["parts"]] == ["wide-normal"]
        pathlib.Path("y.csv").write_text("y\\n1.0\\n0.4\\n2.1\\n1.8\\n3.0\\n2.6\\n")
        line = "fit y.csv --model trend --resampler beside --particles 20 --no-compile --no-out --seed 1 --draws 4"
        line += " --warmup 2 --chains 1"
        first = facts(*line.split(), "--prior", "x0_mean=Wide(1)")
        second = facts(*line.split(), "--set", 'fit.priors.x0_mean={class="wide-normal", loc=1}')
        assert first["parameters"] == second["parameters"]
    """)


def test_damaged_metadata_is_named_and_a_warning_made_an_error_costs_no_plugin(installed, tmp_path, monkeypatch):
    (info := tmp_path / "damaged-1.dist-info").mkdir()
    (info / "entry_points.txt").write_text("[smcframe]\nno equals sign\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    installed("""
        import warnings
        warnings.simplefilter("error", smc.SmcWarning)
        with pytest.raises(smc.SmcWarning, match="damaged-1.dist-info is broken"):
            smc.Pipeline("trend")
        smc.Pipeline("trend").resampler("mine")
    """)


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
    def smcframe_run_end(self, result=None, error=None):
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


@pytest.mark.parametrize(("first", "second"), [("bootstrap", "system-noise"), ("system-noise", "bootstrap")])
def test_a_checkpoint_resumes_under_either_name_of_the_bootstrap_filter(tmp_path, first, second):
    plain, log = PIPELINE.particles(50).compile(False), Log()
    saving = plain.checkpoint(tmp_path, every=1)
    stop(saving.proposal(first, draws=2), Y, 3)
    result = saving.proposal(second, draws=2).observe(log).run(Y)
    assert ("filter", 1) not in log.seen and ("filter", 5) in log.seen
    assert result.settings["proposal"]["name"] == "system-noise"
    same_bits(result, plain.proposal(first, draws=2).run(Y))
