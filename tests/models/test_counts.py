from functools import partial

import pytest
import scipy.stats
import torch

from botorch_levelset import LevelSet, Study, fit_model
from botorch_levelset.models import BinomialGP, GammaGP, PoissonGP
from botorch_levelset.readout.base import readout_of
from tests.helpers import array, box, check_gradient, close, line, tensor

CASES = {  # the model, the mean output along x, and the law of one run at a mean
    "poisson": (PoissonGP, lambda x: (7 * x - 1).exp(), scipy.stats.poisson),
    "gamma": (GammaGP, lambda x: 1e9 * (7 * x).exp(), lambda m: scipy.stats.gamma(10, 0, m / 10)),
    "binomial": (
        partial(BinomialGP, trials=30),
        lambda x: 30 * (9 * x - 4).sigmoid(),
        lambda m: scipy.stats.binom(30, m / 30),
    ),
}


def runs(name, n=60):
    _, mean, law = CASES[name]
    return line(n), tensor(law(array(mean(line(n)))).rvs(size=(n, 1), random_state=0))


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_scipys(name):
    (X, Y), (kind, _, law) = runs(name, 8), CASES[name]
    model = kind(X, Y)
    f = model.mean_module.constant.detach() + X[:, 0]
    with torch.no_grad():
        peer = law(array(model.mean_output(f)))
        density = getattr(peer, "logpmf" if name != "gamma" else "logpdf")
        close(model.log_prob(Y[:, 0], f), density(array(Y[:, 0])))
        close(model.output_variance(f), peer.var())
        slope = (model.mean_output(f + 1e-6) - model.mean_output(f - 1e-6)) / 2e-6
        close(model.information(f), slope**2 / tensor(peer.var()), 1e-6)
    check_gradient(model.log_posterior, model, 1e-4, step=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_the_mean_and_its_set_are_found(name):
    (kind, mean, _), Z = CASES[name], line(5, 0.4, 0.9)
    model = fit_model(kind(*runs(name)))
    close(readout_of(model).moments(Z)[0] / mean(Z[:, 0]), [1] * 5, 0.2)
    volume = LevelSet(model, mean(tensor(0.6)), box(1), num_points=4096).volume()
    assert 0.33 < volume.lower < 0.4 < volume.upper < 0.47


def test_counts_that_are_all_zero_give_a_small_mean():
    model = fit_model(PoissonGP(line(10), 0 * line(10)))
    assert 0 < readout_of(model).moments(line(3))[0].max() < 0.5


@pytest.mark.parametrize(
    ("name", "bad"), [("poisson", -1), ("poisson", 0.5), ("gamma", 0), ("binomial", 31)]
)
def test_impossible_outputs_are_refused_with_their_row(name, bad):
    (X, Y), kind = runs(name, 6), CASES[name][0]
    model, study = kind(X, Y), Study(box(1), 5, model=kind, initial_runs=4, seed=0)
    Y = Y.index_fill(0, tensor([2]).long(), bad)
    for take in (kind, model.condition_on_observations, study.tell):
        with pytest.raises(ValueError, match=f"row 2 is {bad}"):
            take(X, Y)
    assert not len(study.X)
    study.run(lambda x: bad if x < 0.25 else 3, 4, progress=False)
    assert len(study.X) == 3
    assert f"is {bad}" in "".join(filter(None, study.history()["reason"]))


def test_the_prior_mean_starts_at_the_average_with_half_a_count_added():
    X, Y = line(2), tensor([[0.0], [4.0]])
    close(PoissonGP(X, Y).mean_module.constant.exp(), (0.5 * 4.5) ** 0.5)
    odds = tensor([0.5 / 6.5, 4.5 / 2.5])
    close(BinomialGP(X, Y, trials=6).mean_module.constant, odds.log().mean())


@pytest.mark.parametrize(
    ("name", "means"),
    [("poisson", torch.exp), ("gamma", torch.exp), ("binomial", lambda f: 30 / (1 + (-f).exp()))],
)
def test_one_runs_law_is_scipys_at_the_mean_that_the_link_gives(name, means):
    (kind, _, law), y, f = CASES[name], tensor([3.0, 7.0]), tensor([-0.4, 1.3])
    model, peer = kind(line(2), y[:, None]), law(array(means(f)))
    close(model.mean_output(f), peer.mean())
    close(model.output_variance(f), peer.var())
    close(model.log_prob(y, f), (peer.logpdf if name == "gamma" else peer.logpmf)(array(y)))
    slope = (means(f + 1e-5) - means(f - 1e-5)) / 2e-5
    close(model.information(f), slope**2 / tensor(peer.var()))
