import re
from pathlib import Path

import pytest
from scipy import stats

from botorch_levelset import Categorical, Range, Study
from tests.cli.conftest import SAMPLES

WARD = (SAMPLES / "ward.toml").read_text()
MANUAL = re.findall(
    r"```toml\n(.*?)```", (SAMPLES.parents[1] / "docs/command.md").read_text(), re.S
)


@pytest.mark.parametrize(
    "content",
    [
        *(WARD.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16")),
        f"# café\n{WARD}".replace("\n", "\r\n").encode("cp1252"),
        WARD.replace("target", "Target")
        .replace("[inputs]", "[INPUTS]")
        .replace("0\n", '"0"\n')
        .encode(),
    ],
)
def test_the_settings_are_those_of_the_same_call(content, levelset):
    Path("w.toml").write_bytes(content)
    levelset("new ward.db w.toml")
    inputs = {"arrivals": (2, 12), "doctors": Range(2, 8, integer=True)}
    inputs["triage"] = Categorical(["nurse", "none"])
    # It refuses a file with other settings.
    Study(
        inputs, target="wait <= 30", constraints=["arrivals / doctors <= 3"], seed=0, path="ward.db"
    )


def test_the_manuals_settings(levelset):
    for k, text in enumerate(MANUAL):
        Path("m.toml").write_text(text)
        levelset(f"new {k}.db m.toml")
    assert "call rate: 0.01 to 10, log scale" in repr(Study.load("0.db"))
    laws = {"strength": stats.lognorm(0.1, scale=300), "snow": stats.gumbel_r(60, 10)}
    laws["wind"] = stats.norm(50, 12)
    Study(target="margin <= 0", distribution=laws, correlation={("snow", "wind"): 0.3}, path="1.db")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a table"),
        ("treshold = 1\n[inputs]\nx = [0, 1]", "Did you mean 'threshold'"),
        ('[inputs]\nx = [0, 1]\ntarget = "y <= 1"', "Move it above"),
        ('[inputs]\nx = [0, 1]\nconstraints = ["x <= 1"]', "Move it above"),
        ("[inputs]\nx = [0,5, 1,5]", "decimal point"),
        ('[inputs]\nx = ["0", "1"]', "two numbers in quotes"),
        ("[inputs]\nx = [1, 0]", "Swap them"),
        ("[inputs]\nx = { lower = 0, uper = 1 }", "Did you mean 'upper'"),
        ("[inputs]\nx = { lower = 0 }", "needs lower and upper"),
        ('above = "no"\n[inputs]\nx = [0, 1]', "true or false"),
        ("target = wait <= 3\n[inputs]\nx = [0, 1]", "line 1.*'target = wait <= 3'"),
        ('[inputs]\nx = { law = "normal" }', "such as .'norm'"),
        ('[inputs]\nx = { law = "gamma" }', r"needs \['a'\]"),
        ('[inputs]\nx = { law = "norm", mean = 3 }', "unknown key 'mean'"),
        ("target = \u201cy <= 3\u201d\n[inputs]\nx = [0, 1]", "line 1.*straight quotes"),
        ("x = " + "[" * 5000, "nested"),
    ],
)
def test_bad_settings_make_no_study(text, message, levelset):
    Path("w.toml").write_text(text)
    assert re.search(f"Error: w.toml: .*{message}", levelset("new ward.db w.toml", 2))
    assert not Path("ward.db").exists()


def test_revising_takes_the_files_question_and_keeps_the_runs(levelset):
    levelset("new ward.db ward.toml")
    levelset("tell ward.db results.csv")
    Path("w.toml").write_text(re.sub("constraints.*", "", WARD).replace("30", "25"))
    assert "Constraint" not in levelset("revise ward.db w.toml").stdout
    assert (Study.load("ward.db").threshold, len(Study.load("ward.db").X)) == (25, 6)
    Path("w.toml").write_text(re.sub("target.*", "", WARD))
    assert "the whole surface of wait" in levelset("revise ward.db w.toml").stdout


def test_revising_cannot_drop_an_input(levelset):
    levelset("new ward.db ward.toml")
    Path("w.toml").write_text(re.sub("triage.*", "", WARD))
    assert "lacks the input 'triage'" in levelset("revise ward.db w.toml", 2)
    Path("w.toml").write_text(re.sub("triage.*", 'triage = { value = "none" }', WARD))
    levelset("revise ward.db w.toml")
    assert set(Study.load("ward.db").ask_table(4)["triage"]) == {"none"}
