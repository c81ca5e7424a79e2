import pytest
import torch
from torch.special import ndtr

from botorch_levelset.acquisition import ICU, IMSE, MSE
from botorch_levelset.acquisition.hints import SearchHints
from botorch_levelset.search import greedy
from botorch_levelset.search.ranking import IntegratedRanking, PoolVariances
from botorch_levelset.utils.tensors import weighted_sample
from tests.belief.by_hand import Holder, Stated, kriging
from tests.helpers import box, close, rand, randn, tensor


def variances(criterion, X, q):
    return PoolVariances(criterion, criterion.ahead.at(X[None]), q)


def test_a_pools_variances_are_those_given_its_choices():
    belief, X = Stated.of(), rand(7, 2)
    pool, chosen = variances(MSE(Holder(belief), replicates=2), X, 4), [3, 0, 3, 5]
    for index in X.new_tensor(chosen).long():
        pool.take(index[None])
    close(pool.variance, belief.variance_after(X[chosen], X, 2))


@pytest.mark.parametrize("refresh", [2, 16])
def test_the_running_sums_are_the_falls_of_the_variance_worked_out_afresh(refresh, monkeypatch):
    monkeypatch.setattr("botorch_levelset.search.ranking.REFRESH", refresh)
    belief, X, Z, weights = Stated.of(), rand(7, 2), rand(5, 2, seed=1), rand(5, seed=2)
    acqf, chosen = IMSE(Holder(belief), integration_points=Z, weights=weights), [3, 0, 6, 3, 5]
    ranking = IntegratedRanking(acqf.loss_integral(5, most=4096), variances(acqf, X, 5))
    for index in X.new_tensor(chosen).long():
        ranking.take(index[None])
    covariance = belief.covariance_after(X[chosen], torch.cat([X, Z]))
    sums = belief.weights[:, None] * (covariance[:, :7, 7:].square() @ weights) / weights.sum()
    close(ranking.sums * ranking.log_unit.exp(), sums)
    close(ranking.variance, covariance.diagonal(0, 1, 2)[:, 7:])
    ranking.best(0 * X[:, 0])
    close(1 + ranking.trust, [1.0] * 7)  # For IMSE, the stand-in is exact.


def test_the_stand_in_is_a_chord_of_each_targets_gain_and_learns_its_own_error(monkeypatch):
    belief, X, Z = Stated.of(), rand(12, 2), rand(5, 2, seed=1)
    acqf, variance = ICU(Holder(belief), 0.4, integration_points=Z), belief.std(Z).square()
    ranking = IntegratedRanking(acqf.loss_integral(1, most=4096), variances(acqf, X, 1))

    def gain(after):
        distance = (belief.mean(Z) - 0.4).abs()
        errors = ndtr(-distance / variance.sqrt()) - ndtr(-distance / after.sqrt())
        return belief.weights[:, None] * errors / 5

    own = 1 / (1 / variance + 1 / belief.noise_at(Z))
    after = torch.stack([belief.variance_after(x[None], Z) for x in X])
    rough = (gain(own) * (variance - after) / (variance - own)).sum((1, 2))
    exact = gain(after).sum((1, 2))
    ranking.best(0 * X[:, 0])
    close(ranking.trust, (exact / rough).log())
    # With that known, a shortlist of one finds a candidate that wins by a hair.
    monkeypatch.setattr("botorch_levelset.search.ranking.SHORTLIST", 1)
    for winner, favour in enumerate(1e-3 * torch.eye(12).to(X)):
        assert ranking.best(favour - exact.log()) == winner


@pytest.mark.parametrize("kind", [MSE, IMSE])
@pytest.mark.parametrize("is_rescored", [False, True])
def test_a_bonus_adds_to_the_log_of_each_score(kind, is_rescored, monkeypatch):
    monkeypatch.setattr(
        greedy, "hints_of", lambda _: SearchHints(updates_by_rank_one=not is_rescored)
    )
    options = {"integration_points": rand(5, 2, seed=1)} if kind is IMSE else {}
    acqf, X = kind(Holder(Stated.of()), **options), rand(20, 2)
    for winner in (2, 11, 17):
        bonus = -acqf(X[:, None])
        bonus[winner] += 1e-3
        assert greedy.greedy(acqf, X, 1, bonus, may_repeat=True) == winner


@pytest.mark.parametrize(("q", "targets", "kept"), [(3, 4, 30), (3, 50, 12), (25, 4, 50)])
def test_a_pool_is_thinned_to_what_fits_by_the_root_of_its_scores(q, targets, kept, monkeypatch):
    """Two particles at five sites, with room for twice the batch whatever the limit."""
    monkeypatch.setattr(greedy, "MOST_NUMBERS", 1200)
    belief, X, bonus = Stated.of(), rand(90, 2), randn(90)
    scores = belief.weights @ belief.std(X).square() * bonus.exp()
    found = greedy._affordable(MSE(Holder(belief)), X, bonus, q, targets)
    assert found.equal(weighted_sample(scores.sqrt().log(), kept, seed=0))


@pytest.mark.parametrize(
    ("candidates", "q", "count"),
    [(9, 5, 2048), (9, 1018, 4096), (9, 1019, 8192), (2**14, 1019, 4096)],
)
def test_points_stand_in_for_a_closed_form_four_to_a_run_while_they_fit(candidates, q, count):
    integral = IMSE(Holder(kriging()[0]), box()).loss_integral(q, greedy.MOST_NUMBERS // candidates)
    assert len(integral.weights) == count
    fall = 0.3 * integral.targets.variance
    loss = integral.log_loss(integral.targets).exp()
    close(loss * integral.share(integral.targets, fall, 1.0), fall)


def test_a_choice_is_repeated_only_if_that_is_allowed():
    acqf, X, bonus = MSE(Holder(Stated.of())), rand(4, 2), tensor([0, 30, 10, 20])
    assert greedy.greedy(acqf, X, 3, bonus, may_repeat=True).tolist() == [1, 1, 1]
    assert greedy.greedy(acqf, X, 3, bonus, may_repeat=False).tolist() == [1, 3, 2]
