import pytest
from torch.distributions import Normal

from botorch_levelset.acquisition import MSE
from tests.belief.by_hand import Holder, Stated, growth, inflated
from tests.helpers import close, rand, tensor


@pytest.mark.parametrize("is_inflated", [False, True])
def test_a_batch_is_the_geometric_mean_of_its_scores_times_the_density(is_inflated):
    belief, X = (inflated if is_inflated else Stated.of)(has_slopes=True), rand(5, 2)
    law = Normal(tensor([0.3, 0.6]), tensor([0.5, 0.8]))
    acqf = MSE(Holder(belief), distribution=law, X_pending=X[:2], replicates=3)
    factors = growth(3 * tensor(range(5))) if is_inflated else 1
    scores = belief.weights @ (factors * belief.variance_in_turn(X, 3) * belief.slope(X) ** 2)
    scores = scores * law.log_prob(X).sum(-1).exp()
    close(acqf.value(X[2:])[0], scores[2:].prod() ** (1 / 3))
