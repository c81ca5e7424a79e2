"""The best design and the box, from a settings file to the report."""

import csv
import io
import json
from pathlib import Path

import pytest
from scipy import stats

from botorch_levelset import Study

BEAM = """target = "probability(margin < 0) <= 0.01"
minimize = "width"
model = "KrigingGP"
deterministic = true
seed = 0

[inputs]
width = [0.2, 1]

[environment]
load = { law = "norm", loc = 0.3, scale = 0.05 }

[deviations]
width = { law = "norm", scale = 0.01 }
"""
LEAST = 0.3 + stats.norm.ppf(0.99) * (0.05**2 + 0.01**2) ** 0.5


def finished(levelset, settings=BEAM):
    Path("beam.toml").write_text(settings)
    levelset("new beam.db beam.toml")
    assert "no answer yet" in levelset("best beam.db", 1)
    program = """awk 'BEGIN { printf "%.12f", {width} - {load} }'"""
    levelset(f"run beam.db --budget 9 -- {program}")


def test_from_the_settings_to_the_report(levelset):
    finished(levelset)
    best = json.loads(levelset("best beam.db --json").stdout)
    assert LEAST <= best["inputs"]["width"] == best["value"]["estimate"] < 1.01 * LEAST
    assert "The best design is width = 0.4" in levelset("status beam.db").stdout
    assert json.loads(levelset("status beam.db --json").stdout)["best"] == best
    assert "width = 1.\n" in levelset("best beam.db --maximize width").stdout
    lower, upper = json.loads(levelset("box beam.db --json").stdout)["width"]
    assert LEAST <= lower < 1.03 * LEAST
    assert upper == 1
    assert "no such box" in levelset("box beam.db --containing width=0.3", 1)
    assert "NAME=VALUE" in levelset("box beam.db --containing width", 2)

    Path("c.csv").write_text("width\n0.4\n")
    (row,) = csv.DictReader(io.StringIO(levelset("predict beam.db c.csv").stdout))
    chance = stats.norm.sf(0.1 / (0.05**2 + 0.01**2) ** 0.5)
    assert float(row["probability(margin < 0)"]) == pytest.approx(chance, rel=0.1)

    levelset("report beam.db")
    page = Path("beam.html").read_text()
    assert "The best design is width = 0.4" in page
    assert "cannot be shown" not in page


def test_a_revision_drops_a_table_and_no_design_may_be_sure(levelset):
    finished(levelset)
    settings = BEAM.partition("[deviations]")[0].replace("margin < 0", "margin < 0.9")
    Path("beam.toml").write_text(settings)
    levelset("revise beam.db beam.toml")
    assert not Study.load("beam.db").answer.settings.deviations
    assert "No design is 95% sure" in levelset("best beam.db", 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("load = {", "width = {", "both chosen and in the environment"),
        ("probability(margin < 0) <= 0.01", "worst(margin) >= 0", "bounded"),
        ('minimize = "width"', 'minimize = "widht"', "widht"),
        ('minimize = "width"', "minimize = \"__import__('os').getpid()\"", "__import__"),
        ("scale = 0.01 }", "scale = 0.5 }", "never run at zero or below"),
        ("scale = 0.01 }", 'scale = 0.01 }\nmaximize = "width"', r"stands below [deviations]"),
    ],
)
def test_bad_settings_are_refused(levelset, old, new, message):
    Path("beam.toml").write_text(BEAM.replace(old, new))
    assert message in levelset("new beam.db beam.toml", 2)
    assert not Path("beam.db").exists()


def test_a_device_that_is_not_there_is_refused(levelset):
    levelset("new ward.db ward.toml")
    assert "but is 'cuda:99'" in levelset("ask ward.db --device cuda:99", 2)
    assert not len(Study.load("ward.db").history()["id"])


@pytest.mark.parametrize(
    ("entry", "cheap"),
    [
        ("{ fidelity = { coarse = 0.1, fine = 1 } }", '"{mesh}" == "coarse"'),
        ("{ fidelity = [[8, 0.1], [32, 1]] }", "{mesh} == 8"),
        ('{ fidelity = [0.1, 1], cost = "mesh" }', "1 - {mesh}"),
    ],
)
def test_a_fidelity_and_a_limit_on_the_cost(levelset, entry, cheap):
    settings = (
        f"threshold = 0.5\ndeterministic = true\nseed = 0\n[inputs]\na = [0, 1]\nmesh = {entry}"
    )
    Path("two.toml").write_text(settings)
    levelset("new two.db two.toml")
    program = f"-- awk 'BEGIN {{ print {{a}} + 0.2 * ({cheap}) }}'"
    assert "The start would" in levelset(f"run two.db --budget 14 --max-cost 2 {program}", 2)
    levelset(f"run two.db --budget 14 --max-cost 5.5 {program}")
    status = json.loads(levelset("status two.db --json").stdout)
    assert 3 < status["spent"] <= 5.5
    assert status["volume"]["estimate"] == pytest.approx(0.5, abs=0.02)
    Path("cases.csv").write_text("a\n0.3\n")
    (row,) = csv.DictReader(io.StringIO(levelset("predict two.db cases.csv").stdout))
    assert float(row["mean"]) == pytest.approx(0.3, abs=0.02)
    levelset("revise two.db two.toml")
