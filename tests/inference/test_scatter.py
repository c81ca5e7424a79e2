import torch

from botorch_levelset.inference.linalg import JITTER
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.inference.scatter import Correlation, Scatter, untied
from tests.helpers import close, rand, randn, tensor

ROWS = [0, 3, 5], [2, 4, 6, 7, 8]


def replicated():
    X, Y = rand(3, 1), randn(9, 2)
    return Scatter.of(Replicates.find(X[[0, 1, 2, 0, 2, 0, 2, 2, 2]]), X, Y), Y


def test_a_tie_counts_as_half_of_the_least_scatter_unless_all_sites_tie():
    freedom = tensor([2, 3, 0, 4])
    close(untied(tensor([6e-8, 0, 0, 9e-8]), freedom) - JITTER * freedom, [6e-8, 3e-8, 0, 9e-8])
    close(untied(0 * freedom, freedom), JITTER * freedom)


def test_replicated_sites_have_their_sample_means_and_covariances():
    scatter, Y = replicated()
    close(scatter.mean, torch.stack([Y[ROWS[0]].mean(0), Y[1], Y[ROWS[1]].mean(0)]))
    close(scatter.freedom, [2, 4])
    close(scatter.products, torch.stack([2 * Y[ROWS[0]].T.cov(), 4 * Y[ROWS[1]].T.cov()]))


def test_two_sites_pool_their_runs_with_one_uncorrelated_run_for_each_output():
    (scatter, Y), std = replicated(), 0.5 + rand(2, 2, seed=1)
    scores = [(Y[rows] - Y[rows].mean(0)) / each for rows, each in zip(ROWS, std, strict=True)]
    columns = torch.cat([*scores, tensor([[1, 1], [1, -1]])]).T
    cosine = float(torch.cosine_similarity(*columns, dim=0))
    close(Correlation.of(scatter, std)(tensor([[0.3]])), [[[1, cosine], [cosine, 1]]])
