import inspect
import re
import shlex
from pathlib import Path

import pytest

import smcframe as smc
import smcframe_models
from smcframe.cli import arguments, console, help_texts
from smcframe.parts import Registry, registry

CLEAN = "day,y\n2024-02-01,1.5\n2024-02-02,\n2024-02-03,1250\n2024-02-04,-2\n"


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (CLEAN.replace(",\n", ",-999\n"), "--missing -999"),
        (CLEAN.replace(",\n", ",-1e30\n"), "--missing -1e30 --missing x"),
        (CLEAN.replace(",\n", ",--\n"), "--missing --"),
        (CLEAN.replace(",", "#"), "--separator '#'"),
        ("day;y\n2024-02-01;1,500\n2024-02-02;\n2024-02-03;1.250\n2024-02-04;-2\n", "--decimal ,"),
        (CLEAN.replace("y\n", "ř\n").encode("cp1250"), "--encoding cp1250 --column ř"),
        ("day,z\n" + CLEAN + "2024-02-05,7\n", "--header 2 --last-row 6 --column y"),
        (re.sub(r"2024-02-(..)", r"\1/02/2024", CLEAN), "--day-first"),
        (re.sub(r"2024-02-(..)", r"02/\1/2024", CLEAN), "--month-first"),
        (CLEAN.replace("2024-02-02,\n", ""), "--skipped fill"),
        (CLEAN + "2024-02-04,9\n", "--repeated first"),
        (CLEAN.replace(",y", ",Petrol price"), "--column PetrolPrice"),
        ("when,y\n4,-2\n3,1250\n2,\n1,1.5\n", "--time when"),
        ("t,y\n4,1.5\n3,\n2,1250\n1,-2\n", "--no-time --column 2"),
    ],
)
def test_each_flag_of_the_reader_gives_the_clean_files_result_and_is_remembered(facts, content, flags):
    Path("clean.csv").write_text(CLEAN)
    Path("saved.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    expected = facts("run clean.csv --model mine.py:Walk --no-out")["log_likelihood"]
    assert facts(f"run saved.csv --model mine.py:Walk {flags} --out results")["log_likelihood"] == expected
    assert facts("run results --no-out")["log_likelihood"] == expected


def test_a_workbooks_sheet_is_chosen_by_name_or_position(facts, walk):
    import pandas as pd

    with pd.ExcelWriter("book.xlsx") as book:
        (walk * 2).to_excel(book, sheet_name="Double")
        walk.to_excel(book, sheet_name="Plain")
    found = {
        facts(f"run {data} --model trend")["log_likelihood"]
        for data in ("walk.csv", "book.xlsx --sheet 2", "book.xlsx --sheet plain")
    }
    assert len(found) == 1


def test_every_option_of_the_reader_and_every_flag_in_its_messages_exists(command):
    text = command("run --help").out
    for name in list(inspect.signature(smc.read).parameters)[2:]:
        assert f"--{name.replace('_', '-')} " in text
    sources = [
        *(Path(smc.__file__).parent / "data" / "readers").glob("*.py"),
        *(Path(smc.__file__).parent / "cli").glob("*.py"),
    ]
    text += "".join(command(f"{name} --help").out for name in ("fit", "forecast", "backtest", ""))
    for flag in {each for path in sources for each in re.findall(r"(?<![\w-])--[a-z][a-z-]+", path.read_text())}:
        assert re.search(rf"^  (-\w, )?{flag}\b", text, re.MULTILINE), flag


def test_the_examples_in_the_help_and_the_manual_parse(command):
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text()
    texts = [
        help_texts.DESCRIPTION,
        *(each[3] for each in help_texts.COMMANDS.values()),
        *re.findall(r"```sh\n(.*?)```", manual, re.DOTALL),
    ]
    lines = [line.split("smcframe ", 1)[1] for text in texts for line in text.splitlines() if "smcframe " in line]
    assert len(lines) > 25
    for line in lines:
        assert arguments.parse(shlex.split(line, comments=True)).command == line.split()[0]
    assert "exit status" in command("").out
    assert smc.__version__ in command("--version").out


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("rnu walk.csv", 2, "Did you mean 'run'"),
        ("walk.csv", 2, "smcframe run walk.csv"),
        ("run", 2, "DATA"),
        ("run walk.csv --partciles 5", 2, "Did you mean '--particles'"),
        ("run walk.csv --column y x", 2, "did not expect 'x'"),
        ("run walk.csv --particles many", 2, "--particles: give a number"),
        ("run walk.csv --particles 0", 2, "--particles: The number of particles is 0"),
        ("run walk.csv --particles 1e13 --model trend", 1, "available"),
        ("run walk.csv --seed -1", 2, "--seed:"),
        ("run walk.csv --method kalmann", 2, "Did you mean 'kalman'"),
        ("run walk.csv --method kalman --set noise=cauchy", 2, "--method:"),
        ("run walk.csv --set tau2", 2, "NAME=VALUE"),
        ("run walk.csv --set tau=1", 2, "--set tau: "),
        ("run walk.csv --set tau2=0,5", 2, "--set tau2: "),
        ("run walk.csv --set smoother.lag=x", 2, "--set smoother.lag: "),
        ("run walk.csv --model trand", 2, "--model: There is no model called 'trand'. Did you mean 'trend'"),
        ("run walk.csv --model seasonal", 2, "period"),
        ("run walk.csv --model mine.py", 2, "my_model.py:MyModel"),
        ("run walk.csv --model mien.py:Walk", 2, "Did you mean 'mine.py'"),
        ("run walk.csv --model mine.py:Wlak", 2, "Did you mean 'Walk'"),
        ("run walk.csv --model mine.py:joint --set theta=1", 2, "is not a model"),
        ("run walk.csv --model mine.py:Faulty", 1, "mine.py, line 32: ZeroDivisionError"),
        ("run walk.csv --model broken.py:A", 1, "broken.py, line 2: SyntaxError"),
        ("run walk.csv --model needy.py:A", 1, "needy.py, line 1: ModuleNotFoundError"),
        ("run walk.csv --column z", 2, "no column 'z'"),
        ("run two.csv", 2, "name one with --column. Choose from: a, b."),
        ("run wakl.csv", 1, "walk.csv"),
        ("run jbo.toml", 1, "no job file"),
        ("run typo.csv", 1, "row 3, column 'y': '1O'"),
        ("run dates.csv", 1, "--day-first"),
        ("run flat.csv", 1, "no scale"),
        ("run . ", 1, "folder with no job.toml"),
        ("run walk.csv --out walk.csv", 1, "is a file"),
        ("run walk.csv --out ''", 2, "--out:"),
        ("run walk.csv --checkpoint walk.csv", 1, "walk.csv"),
        ("run walk.csv --every 5", 2, "--checkpoint"),
        ("run walk.csv --forecast 1e9", 2, "limit"),
        ("show walk.csv", 1, "walk.csv"),
        ("show absent", 1, "no file or folder"),
        ("list smother", 2, "Did you mean 'smoothers'"),
        ("demo --out walk.csv", 1, "--overwrite"),
    ],
)
def test_a_mistake_gets_one_clear_message_and_no_files(command, line, status, words):
    files = {
        "two.csv": "a,b\n1,5\n3,2\n",
        "typo.csv": "y\n1\n1O\n2\n3\n",
        "dates.csv": "d,y\n01/02/2024,1\n02/03/2024,2\n",
    }
    files |= {"flat.csv": "y\n" + "1\n" * 30, "broken.py": "a = 1\nb = = 2\n", "needy.py": "import not_installed\n"}
    for name, text in files.items():
        Path(name).write_text(text)
    before = set(Path().iterdir())
    outcome = command(line, status)
    assert words in outcome.err
    assert outcome.err.startswith("smcframe: error: ") and outcome.err.count("\n") == 1
    assert not outcome.out and set(Path().iterdir()) == before


def test_debug_shows_the_traceback(command):
    assert "the faulty line" in command("run walk.csv --model mine.py:Faulty --debug", 1).err


def test_a_fault_of_our_own_is_not_blamed_on_the_user(command, monkeypatch):
    monkeypatch.setattr("smcframe.cli.run.data_of", None)
    assert "fault in smcframe" in command("run walk.csv", 70).err


def test_a_remedy_is_spelled_in_flags(command):
    message = command(
        "run walk.csv --model trend --set sigma2=1e-6 --particles 50 --seed 1 --no-compile --no-out -q"
    ).err
    assert "--proposal guided" in message and ".proposal(" not in message


def test_every_remedy_that_the_command_respells_is_still_in_the_library():
    files = [each for package in (smc, smcframe_models) for each in Path(package.__file__).parent.rglob("*.py")]
    source = "".join(each.read_text("utf-8") for each in files if "cli" not in each.parts[-2:])
    assert [phrase for phrase in console.PHRASES if phrase not in re.sub(r'"\n\s*f?"', "", source)] == []


def test_a_method_that_cannot_run_the_model_names_the_flags_of_others(command):
    message = command("run walk.csv --model trend --set noise=cauchy --method kalman", 2).err
    assert "--method grid" in message and "exact." not in message and "Pipeline" not in message
    assert "--set 'grid.bounds.level=[LOW,HIGH]'" in command("run walk.csv --model trend --method grid", 2).err


def test_another_column_under_an_earlier_job_is_told_that_the_values_are_kept(facts, walk):
    walk.assign(z=100 * walk["y"]).to_csv("two.csv")
    facts("run two.csv --column y --model trend --out results")
    assert not facts("run results --column y --no-out")["warnings"]
    assert "settled for other data" in facts("run results --column z --no-out")["warnings"][0]


def test_list_shows_every_part_and_names_a_broken_plugin(command, monkeypatch):
    parts = command("list --json").json["parts"]
    assert {(each["kind"], each["name"]) for each in parts} == {(each.kind, each.name) for each in registry().entries}
    (lag,) = (each for each in parts if each["name"] == "fixed-lag")
    assert (lag["source"], lag["version"], lag["options"]) == ("smcframe", smc.__version__, {"lag": 20})
    assert "trend.tau2=0.001" in command("list seasonal").out
    home = Path("site/ill-1.0.dist-info")
    home.mkdir(parents=True)
    (home / "METADATA").write_text("Metadata-Version: 2.1\nName: ill\nVersion: 1.0\n")
    (home / "entry_points.txt").write_text("[smcframe]\nill = ill_module\n")
    monkeypatch.syspath_prepend("site")
    fresh = Registry()
    fresh.load_entry_points()
    monkeypatch.setattr("smcframe.cli.listing.registry", lambda: fresh)
    text = command("list smoothers").out
    assert "fixed-lag  (smcframe" in text and "lag=20" in text and "systematic" not in text
    assert re.search(r"broken plugins\n  ill \(ill_module\): ModuleNotFoundError", text)
