import pytest
import torch
from scipy import stats
from torch.distributions import Normal

from botorch_levelset.acquisition import MCU, MEE, cSUR, tMSE
from botorch_levelset.models import KrigingGP
from tests.belief.by_hand import DF, Holder, Stated, each, growth, inflated
from tests.helpers import LEVEL, array, box, close, data, moments, rand, tensor


@pytest.mark.parametrize("kind", [MCU, tMSE, cSUR])
def test_each_point_is_scored_given_those_before_it(kind):
    model, X = KrigingGP(*data()), 0.5 + 0.2 * rand(3, 2, seed=1)
    options = {"replicates": 2, **({"gamma": 2.0} if kind is MCU else {})}
    scores = []
    for i in range(3):
        runs = X[:i].repeat(2, 1)
        # Outputs at the mean leave the mean alone.
        told = (
            model.condition_on_observations(runs, moments(model, runs)[0][:, None]) if i else model
        )
        scores.append(kind(told, LEVEL, **options).value(X[i : i + 1]))
        close(kind(model, LEVEL, X_pending=X[:i], **options).value(X[i : i + 1]), scores[-1])
    scores = torch.stack(scores)
    expected = scores.mean(0) if kind is MCU else scores.prod(0) ** (1 / 3)
    close(kind(model, LEVEL, **options).value(X), expected)


def test_adaptive_weight():
    model = KrigingGP(*data())
    mean, variance = moments(model, rand(4000, 1, 2, seed=1))
    expected = (mean.quantile(0.75) - mean.quantile(0.25)) / (3 * variance.sqrt().mean())
    close(MCU(model, LEVEL, bounds=box()).gamma, expected, 0.05)
    with pytest.raises(ValueError, match="gamma cannot be negative"):
        MCU(model, LEVEL, gamma=-1)


def test_a_width_widens_the_band_of_tmse_in_the_users_units():
    (X, Y), Z = data(), rand(20, 1, 2, seed=1)
    model = KrigingGP(X, 100 * Y)
    mean, variance = (each[:, 0] for each in moments(model, Z))
    band = torch.distributions.Normal(mean, (variance + 30**2).sqrt())
    close(tMSE(model, 80, width=30).value(Z), variance * band.log_prob(mean * 0 + 80).exp())
    with pytest.raises(ValueError, match="width cannot be negative"):
        tMSE(model, 80, width=-1)


@pytest.mark.parametrize("width", [0.0, 0.7])
def test_tmse_is_the_variance_times_a_density_at_the_level_in_each_particles_units(width):
    belief, X = Stated.of(has_slopes=True), rand(3, 2)
    variance = belief.variance_in_turn(X)
    band = Normal(belief.mean(X), (variance + (width / belief.slope(X)) ** 2).sqrt())
    scores = belief.weights @ (variance * band.log_prob(tensor(0.4)).exp())
    acqf = tMSE(Holder(belief), 0.4, width=width, X_pending=X[:1])
    close(acqf.value(X[1:])[0], scores[1:].prod().sqrt())


def test_mee_is_the_present_error_times_the_share_of_the_deviation_that_is_left():
    belief, X = Stated.of(), rand(3, 2)
    above = 1 - Normal(belief.mean(X), belief.std(X)).cdf(tensor(0.4))
    left = belief.variance_in_turn(X).sqrt() / belief.std(X)
    scores = belief.weights @ (above.minimum(1 - above) * left)
    close(MEE(Holder(belief), 0.4, X_pending=X[:1]).value(X[1:])[0], scores[1:].prod().sqrt())


@pytest.mark.parametrize("is_noisy", [False, True])
def test_csur_counts_the_inflation_and_a_batch_with_a_loss_is_as_bad_as_its_worst(is_noisy):
    belief, X = inflated(), rand(4, 2)
    if is_noisy:  # The runs then add more to the variance than they take.
        belief = Noisy(**vars(belief))

    def error(own):
        variance = growth(2 * (tensor(range(4)) + own)) * belief.variance_in_turn(X, 2, own)
        scale = array((variance * (DF - 2) / DF).sqrt())
        return belief.weights @ tensor(stats.t.sf(abs(array(belief.mean(X)) - 0.4), DF, 0, scale))

    scores = (error(False) - error(True))[1:]
    assert (scores < 0).any() == is_noisy
    acqf = cSUR(Holder(belief), 0.4, X_pending=X[:1], replicates=2)
    close(acqf.value(X[1:])[0], scores.min() if is_noisy else scores.prod() ** (1 / 3), 1e-6)


class Noisy(Stated):
    def noise_at(self, X):
        return 100 * super().noise_at(X)


def test_mcu_is_the_mean_straddle_times_the_density():
    belief, X, law = Stated.of(), rand(3, 2), Normal(tensor([0.3, 0.6]), tensor([0.5, 0.8]))
    straddle = 1.96 * belief.variance_in_turn(X).sqrt() - (belief.mean(X) - 0.4).abs()
    scores = belief.weights @ straddle
    plain = MCU(Holder(belief), 0.4, 1.96, bounds=box())
    close(plain.value(X)[0], scores.mean())
    close(plain(X)[0], scores.mean() / 0.7, 1e-3)  # Both particles' deviations average 0.7.
    weighed = MCU(Holder(belief), 0.4, 1.96, distribution=law)
    close(weighed.value(X)[0], (scores * law.log_prob(X).sum(-1).exp()).mean())


def test_the_adaptive_weight_of_a_plane_is_a_third_of_its_half_range_in_deviations():
    class Plane(Stated):
        def mean(self, X):
            return 1.5 + each(2.0, 5.0) * X[..., 0]

    close(MCU(Holder(Plane.of()), 0.4, bounds=box()).gamma, 4.1 / 2 / 3 / 0.7, 0.01)
