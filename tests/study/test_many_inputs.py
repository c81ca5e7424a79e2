"""The default finds a sum or a few directions among many inputs, and invents neither."""

import pytest
import torch

from botorch_levelset import Study
from botorch_levelset.report import write_report
from tests.helpers import rand, randn

D = 10


def told(f, runs=90, **settings):
    tests = rand(2000, D, seed=1)
    threshold = float(f(tests).median())
    study = Study({f"x{j}": (0, 1) for j in range(D)}, threshold, seed=0, **settings)
    study.tell(X := rand(runs, D), f(X))
    p = study.level_set().probability(tests)
    error = ((p >= 0.5) != (f(tests) >= threshold)).double().mean()
    assert error < 2 * p.minimum(1 - p).mean() + 0.003
    return study, error


@pytest.mark.parametrize("link", ["identity", "log"])
def test_a_sum_or_a_product_of_terms_is_found(link):
    def f(X):
        total = (4 * X + torch.arange(D).to(X)).sin().sum(-1)
        return total.exp() if link == "log" else total

    study, error = told(f)
    assert error < 0.01
    found = study.sensitivity()
    assert (found.structure.link, found.structure.directions) == (link, None)
    assert "nearly a sum" in str(found)


def test_a_direction_is_found_named_stored_and_used_for_the_next_runs(tmp_path):
    def f(X):
        return (X @ X.new_tensor([3, -2] + [1] * (D - 2)) / 1.5).sin()

    study, error = told(f, path=tmp_path / "study.db", initial_runs=90, deterministic=True)
    assert error < 0.01
    (direction,) = study.sensitivity().structure.directions
    assert [*direction.values()][:3] == pytest.approx([0.655, -0.436, 0.218], abs=0.01)
    write_report(study, tmp_path / "page.html")
    assert f"{direction['x0']:+.2f} x0 -0.44 x1" in (tmp_path / "page.html").read_text()
    assert len(study.ask(2)) == 2
    reopened = Study.load(tmp_path / "study.db")
    assert reopened.model.candidates["kernel"] == study.model.candidates["kernel"]


def test_no_structure_is_claimed_where_there_is_none():
    def f(X):
        return ((X - 0.5) * (X.roll(1, -1) - 0.5)).sum(-1)

    assert told(f, runs=60)[0].sensitivity().structure is None


def test_directions_that_fit_pure_noise_get_no_weight():
    study = Study({f"x{j}": (0, 1) for j in range(D)}, seed=0)
    study.tell(rand(80, D), randn(80))
    table = study.model.candidates
    pairs = zip(table["kernel"], table["weight"], strict=True)
    assert sum(weight for kernel, weight in pairs if "direction" in kernel) < 0.05
