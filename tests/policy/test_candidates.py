from functools import partial

import pytest
import torch

from botorch_levelset import Study
from botorch_levelset.models import FullyBayesianGP
from botorch_levelset.search.candidates import CandidateTable
from botorch_levelset.test_functions import NoisyWave
from tests.helpers import LEVEL, box, line, moments, rand, surface

QUIET = {"progress": False}


def rows_of(X, table):
    matches = (X[:, None] == table).all(-1)
    assert matches.any(-1).all()
    return matches.int().argmax(-1).tolist()


@pytest.mark.parametrize("threshold", [None, LEVEL, 100.0])
def test_exact_runs_use_each_candidate_once_and_then_say_so(threshold):
    table = torch.cartesian_prod(*[line(3)[:, 0]] * 3)
    study = Study(box(3), threshold, candidates=table, seed=0)
    with pytest.warns(UserWarning, match="All candidates"):
        study.run(lambda x: x.square().sum(), 40, 3, **QUIET)
    assert sorted(rows_of(study.X, table)) == list(range(27))
    with pytest.raises(RuntimeError, match="All candidates"):
        study.ask()


def test_noisy_runs_repeat_candidates():
    study = Study(box(1), 0.5, candidates=line(9).tolist(), seed=0)
    study.run(lambda x: x + 0.3 * torch.randn_like(x), 30, 3, **QUIET)
    assert len(rows_of(study.X, line(9))) == 30


def test_a_large_table_with_earlier_runs():
    table = rand(4000, 10)
    study = Study(box(10), LEVEL, candidates=table, criterion="tMSE", deterministic=True, seed=0)
    study.tell(table[:200], surface(table[:200]))
    X = study.ask(3)
    assert min(rows := rows_of(X, table)) >= 200
    assert len(set(rows)) == 3
    assert (surface(X) - LEVEL).abs().max() < 0.2


def test_a_fully_bayesian_study_carries_its_particles_and_ignores_onlookers():
    def run(look):
        problem, model = NoisyWave(seed=0).to(box()), partial(FullyBayesianGP, num_particles=100)
        study = Study(problem.bounds, model=model, candidates=problem.grid, initial_runs=16, seed=0)
        for budget in range(17, 21):
            study.run(problem, budget, **QUIET)
            counts.append(look and study.model.diagnostics().rejuvenations)
        return study

    counts = []
    study = run(look=True)
    assert 0 <= counts[-1] - counts[0] < counts[0]
    assert counts == sorted(counts)
    assert torch.equal(run(look=False).X, study.X)
    assert (moments(study.model, study.X)[0] - study.Y[:, 0]).abs().median() < 3


def test_bad_tables_are_refused():
    for table, message in [(rand(5, 3), "candidates must have shape"), (rand(5, 2) + 1, "outside")]:
        with pytest.raises(ValueError, match=message):
            Study(box(), candidates=table)


def test_a_table_skips_points_that_cannot_be_best():
    X, scored = line(640), []
    worth = torch.sin(40 * X[:, 0]) + 2 + X[:, 0]
    table = CandidateTable(X, shrinks=True)

    def score(points):
        scored.append(len(points))
        return worth[(639 * points[:, 0]).round().long()]

    for _ in range(10):
        point, height = table.highest(score)
        assert (point, height) == (X[worth.argmax()], worth.max())
        worth = worth * (1 - 0.9 * (-(((X - point)[:, 0] / 0.03) ** 2)).exp())
    assert sum(scored) < 10 * 640 / 3
