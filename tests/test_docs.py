"""The examples in the documentation and the tutorials run."""

import re
import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, capsys):
    exec("\n".join(EXAMPLE.findall(page.read_text())), {})
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for file, part in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name} links to {file}"
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if part else [""]
            anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert part in anchors, f"{page.name} links to {file}#{part}"


@pytest.fixture
def run_tutorial(tmp_path, monkeypatch, capsys):
    def run(name):
        matplotlib.use("Agg")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("SMOKE_TEST", "1")
        names = runpy.run_path(str(ROOT / "tutorials" / f"{name}.py"))
        matplotlib.pyplot.close("all")
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        assert not re.search(r"\bnan\b", capsys.readouterr().out)
        return names

    return run


@pytest.mark.parametrize(
    "name",
    sorted({path.stem for path in ROOT.glob("tutorials/*.py")} - {"quickstart", "amplifier"}),
)
def test_tutorials_run(name, run_tutorial):
    run_tutorial(name)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="It needs ngspice.")
@pytest.mark.filterwarnings("ignore::botorch_levelset.UnresolvedWarning")  # It has few runs here.
@pytest.mark.filterwarnings("ignore::botorch_levelset.MisfitWarning")
def test_amplifier(run_tutorial):
    tutorial = run_tutorial("amplifier")
    assert all(
        each in tutorial["resistors"][k].values for k, each in tutorial["best"].inputs.items()
    )
    # By hand: about 0.13 mA flows, and the gain is 33k || 47k over 1.5k and the junction's 0.2k.
    found = tutorial["board"](top=470e3, collector=33e3, emitter=1500, beta=200, celsius=27)
    assert found["gain"] == pytest.approx(19.4 / 1.7, rel=0.03)


def test_quickstart(run_tutorial):
    tutorial = run_tutorial("quickstart")
    assert tutorial["misclassified"](tutorial["study"]) < 0.1

    # A long day has the mean wait of Erlang's formula: 4 doctors, each busy half of the time.
    rng, days = np.random.default_rng(0), np.ones(200)
    waits = tutorial["mean_wait"](4 * days, 30 * days, rng, patients=3000)
    assert abs(waits.mean() - 4 / 23 * 30 / 2) < 3 * waits.std() / 200**0.5
