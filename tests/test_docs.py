"""The examples in the documentation and the tutorials run."""

import re
from pathlib import Path

import matplotlib
import pytest
import torch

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


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_quickstart(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    source = (ROOT / "tutorials" / "quickstart.py").read_text()
    exec(re.sub(r"REPEATS = \d+", "REPEATS = 2", source), tutorial := {})
    assert tutorial["misclassified"](tutorial["study"]) < 0.04
    assert (tmp_path / "quickstart.png").stat().st_size > 10_000

    # From steady state, even a few customers give the exact mean wait on average.
    tutorial["CUSTOMERS"] = 3
    simulate, x = tutorial["make_simulator"](1), torch.tensor([0.7, 1.5])
    waits = torch.tensor([simulate(x) for _ in range(20_000)])
    assert abs(waits.mean() - tutorial["exact_mean_wait"](x)) < 3 * waits.std() / 20_000**0.5
