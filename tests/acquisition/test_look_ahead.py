from dataclasses import dataclass

import pytest
import torch

from botorch_levelset.acquisition.look_ahead import PendingBelief, PlannedRuns, planned_noise
from tests.belief.by_hand import Stated, growth, inflated
from tests.helpers import close, rand, tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class Paired(Stated):
    """A run also measures the function at a second point, with a correlated error."""

    def both(self, X):
        return torch.stack([X, X + 0.25], dim=-2).flatten(-3, -2)

    def outputs(self, points):
        return self.at(self.both(points.X))

    def output_noise(self, points, replicates):
        block, q = tensor([[0.3, 0.1], [0.1, 0.5]]), points.X.shape[-2]
        return torch.kron(torch.eye(q).to(block), block) / replicates

    def covariance_after(self, X, Z, replicates=1):
        noise, X = self.output_noise(self.at(X), replicates), self.both(X)
        gain = self.between(Z, X) @ (self.between(X, X) + noise).inverse()
        return self.between(Z, Z) - gain @ self.between(X, Z)


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("kind", [Stated, Paired])
def test_runs_do_to_the_variance_what_dense_conditioning_does(kind, q):
    belief, X, Z = kind.of(), rand(q, 2), rand(4, 2, seed=1)
    runs = PlannedRuns.at(belief, X, 3)
    close(runs.variance_fall(belief.at(Z)), belief.std(Z) ** 2 - belief.variance_after(X, Z, 3))
    before, after = (belief.variance_in_turn(X, 3, own) for own in (False, True))
    close(runs.variance_in_turn(), before)
    close(runs.share_left(before), after / before)


@pytest.mark.parametrize("kind", [Stated, Paired, inflated])
def test_a_pending_belief_has_the_covariance_after_its_runs(kind):
    belief, factor = (inflated(), growth(6)) if kind is inflated else (kind.of(), 1)
    X, Z = rand(2, 2), rand(4, 2, seed=1)
    ahead = PendingBelief.of(belief, X, 3)
    points, expected = ahead.at(Z), factor * belief.covariance_after(X, Z, 3)
    close(points.mean, belief.mean(Z))
    close(points.variance, expected.diagonal(0, 1, 2))
    close(ahead.covariance(points, points), expected)
    close(ahead.noise(points), factor * belief.noise_at(Z))


def test_replicates_may_follow_the_noise():
    belief = Stated.of()
    noise = planned_noise(belief, belief.at(rand(3, 2)), lambda noise: noise / 0.04)
    close(noise, [[0.04] * 3] * 2)
