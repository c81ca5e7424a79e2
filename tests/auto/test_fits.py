"""The candidates' scores, and their weights when the noise may have a tail."""

import pytest
import torch

from botorch_levelset.auto import fits, scores
from botorch_levelset.auto.fits import Fits
from botorch_levelset.auto.table import Candidate, priors_of
from botorch_levelset.models import AutoGP
from tests.helpers import close, data, rand, tensor


def test_a_biased_candidate_leaves_its_weight_to_the_others():
    weights, bias = tensor([0.6, 0.2, 0.15, 0.05]), tensor([0.5, 0.9, 0, 0])
    found = Fits([], weights, weights.log() + 7, bias).log_weights.exp()
    # With the chances 0.5, 0.4 and 0.1, both are biased, the second alone, or neither.
    cases = tensor([[0, 0, 0.75, 0.25], [0.75, 0, 0.1875, 0.0625], weights.tolist()])
    close(found, tensor([0.5, 0.4, 0.1]) @ cases)


def scored(monkeypatch, link, noise, Yvar=None):
    """Fit a candidate whose predictions score ten. Return the fit, and what was scored."""
    X, Y = data(25)
    y, seen = AutoGP(X, Y + 3, Yvar).observed, []
    monkeypatch.setattr(scores, "score", lambda *all: seen.extend(all) or tensor([[10.0]]))
    candidates = [Candidate("Matérn 5/2", "as given", link, noise)]
    start = Fits(candidates, priors_of(candidates, y).centre.clone(), tensor([0]), tensor([0]))
    return fits.fitted(start, y, steps=3, settling=1), seen


@pytest.mark.parametrize(
    ("link", "noise", "charge"), [("identity", "none", 0), ("log", "constant", 3)]
)
def test_a_candidate_pays_for_its_link_its_noise_and_what_the_data_set(
    link, noise, charge, monkeypatch
):
    """If the data are worth three priors, they set three quarters of each hyperparameter."""

    def climb(slope_at, theta, priors, *_):
        slope_at(theta)
        shares = torch.ones_like(theta).index_fill(-1, tensor([0, 1]).long(), 4)
        return fits.newton.Peak(theta, priors.information * shares, None, theta)

    monkeypatch.setattr(fits.newton, "climb", climb)
    close(scored(monkeypatch, link, noise)[0].score, [10 - 2 * 0.75 - charge])


def test_known_noise_is_scored_in_latent_units(monkeypatch):
    Yvar = 0.01 + 0.02 * rand(25, 1, seed=3)
    _, mean, _, noise, links, *_ = scored(monkeypatch, "log", "known", Yvar)[1]
    slope = (links.output(mean + 1e-6) - links.output(mean - 1e-6)) / 2e-6
    close(noise, Yvar.T / slope**2, 1e-5)


@pytest.mark.parametrize("noise", ["none", "constant"])
def test_only_a_noisy_candidate_is_scored_with_noise(noise, monkeypatch):
    fit, (_, _, variance, found, *_) = scored(monkeypatch, "identity", noise)
    size = fit.theta[0, 5].exp().item() if noise == "constant" else 0
    close(found, torch.full_like(found, size))
    assert 0 < variance.min() < 0.1


def test_roughness_is_scored_as_doubt_about_the_function(monkeypatch):
    fit, (_, _, variance, noise, *_) = scored(monkeypatch, "identity", "none, rough")
    assert not noise.any()
    assert (variance > fit.theta[0, 5].exp()).all()
