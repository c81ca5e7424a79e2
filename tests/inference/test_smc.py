import torch

from botorch_levelset.inference.smc import Particles
from tests.helpers import close, tensor


def test_resampling_keeps_each_particle_as_often_as_its_weight_says():
    weights = tensor([0.05, 0.6, 0.1, 0.25])
    particles = Particles(torch.eye(4).to(weights), weights)
    counts = torch.stack([particles.resampled().positions.sum(0) for _ in range(400)])
    close(counts.mean(0), 4 * weights, 0.04)
    assert (counts - 4 * weights).abs().max() < 1
