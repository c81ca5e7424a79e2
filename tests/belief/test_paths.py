from dataclasses import replace

import pytest
import torch

from botorch_levelset.belief import paths
from botorch_levelset.belief.law import StudentT
from botorch_levelset.belief.paths import Paths
from botorch_levelset.kernels.profiles import matern12
from tests.belief.by_hand import kriging
from tests.helpers import close, tensor


@pytest.fixture(autouse=True)
def few_anchors(monkeypatch):
    monkeypatch.setattr(paths, "MORE_ANCHORS", 8)


def test_paths_have_the_exact_variance_everywhere_and_nearly_the_covariance():
    belief, runs = kriging(n=4, lengthscale=(1.5, 2.5), profile=matern12)
    Z = torch.cat([runs.X[:2], tensor([[-0.3, 0.5], [1.3, 0.4], [1.6, 0.7], [0.5, -0.4]])])
    count = 4 + 8 + paths.FEATURES
    drawn = Paths(belief, torch.Size([1]))
    # A path is linear in its normal draws, so unit vectors give a root of the covariance.
    drawn._weights, drawn._particle = torch.eye(count).to(Z), drawn._particle.expand(count)
    points = belief.at(Z)
    root, expected = drawn(Z) - points.mean, belief.covariance(points, points)
    close(root.square().sum(0), points.variance, 1e-6)
    close((root.T @ root)[:2], expected[:2], 1e-4)
    close(root.T @ root, expected, 0.2)


def test_student_t_paths_keep_the_variance_and_have_heavier_tails(monkeypatch):
    monkeypatch.setattr(paths, "FEATURES", 8)
    belief, z = replace(kriging()[0], law=StudentT.of(6.0)), tensor([[0.3, 1.2]])
    points = belief.at(z)
    scores = (Paths(belief, torch.Size([8000]))(z) - points.mean) / points.variance.sqrt()
    close(scores.square().mean(), 1.0, 0.12)
    assert 0.005 < (scores.abs() > 3).double().mean() < 0.02  # 0.0104, and 0.0027 if normal
