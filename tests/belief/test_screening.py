import pytest

from botorch_levelset import fit_model
from botorch_levelset.belief import sites
from botorch_levelset.models import AutoGP, KrigingGP, StudentTGP
from tests.helpers import close, rand, randn


@pytest.mark.parametrize("kind", [KrigingGP, StudentTGP, AutoGP])
def test_a_variance_is_overstated_only_far_from_the_levels(kind, monkeypatch):
    monkeypatch.setattr(sites, "SCREENED_FROM", 0)
    X, Z = rand(80, 2), rand(200, 2, seed=1)
    belief = fit_model(kind(X, X.sum(-1, keepdim=True) + 0.02 * randn(80, 1))).belief()
    mean, std = belief.marginals(Z)
    levels = [belief.level(0.7), belief.level(1.0)]
    found, bound = belief.marginals_near(Z, levels)
    close(found, mean)
    is_over = (bound > 1.0001 * std).any(-1)
    assert is_over.any()
    assert (bound >= 0.9999 * std).all()
    assert all((((mean.mT - k).abs() / bound.mT)[:, is_over] >= sites.SURE).all() for k in levels)
