"""What the mixture stores, and when it lets the whole table compete."""

from dataclasses import replace

import pytest
import torch

from botorch_levelset.auto.selection import _fresh
from botorch_levelset.models import AutoGP
from botorch_levelset.models import auto as module
from tests.auto.given import candidate, mixture
from tests.helpers import close, data, line, moments, noise_at, rand, tensor


def test_the_unit_cube_is_stretched_over_the_box_before_the_scales_are_undone():
    found = module._unscaled(torch.exp, tensor([[0.5, -2], [2.5, 3]]), tensor([[0.25, 0.8]]))
    close(found, tensor([[1.0, 2.0]]).exp())


def test_a_new_model_holds_no_candidate():
    assert AutoGP(*data(5)).stored.fits() is None


@pytest.mark.parametrize(("count", "screens"), [(24, False), (25, True)])
def test_the_table_competes_again_once_the_runs_have_grown_by_a_quarter(
    count, screens, monkeypatch
):
    (X, Y), seen = data(count), []
    candidates = [candidate(), candidate("asinh")]

    def search(y, alive, screen, by_neighbours):
        seen.append(screen)
        return replace(_fresh(candidates, y, 1), score=tensor([-31.0, -32.5]))

    monkeypatch.setattr(module, "select", search)
    model = AutoGP(X, Y)
    model.fit_itself(mixture(X[:20], Y[:20], [candidate()]))
    assert seen == [screens]
    assert model.stored.score[:2].tolist() == [0, -1.5]


def test_the_known_noise_of_an_input_is_the_mean_of_its_runs():
    X = line(3)[[0, 0, 1, 1, 1, 2]]
    Yvar = tensor([0.01, 0.07, 0.02, 0.03, 0.07, 0.04])[:, None]
    model = mixture(X, rand(6, 1), [candidate(noise="known")], Yvar=Yvar, num_particles=1)
    close(noise_at(model, line(4)), [0.04] * 4, 1e-6)


@pytest.mark.parametrize("failure", [0, -1])
def test_the_chance_of_a_success_is_the_probit_averaged_over_the_latent_doubt(failure):
    X, Z = line(8), line(3, 0.1, 0.8)
    Y = tensor([1 if each else failure for each in (0, 0, 1, 0, 1, 1, 0, 1)])[:, None]
    model = mixture(X, Y, [candidate("probit", "binary")], num_particles=1)
    mean, std = (each[:, 0] for each in model.belief().marginals(Z))
    close(model.success_probability(Z), torch.special.ndtr(mean / (1 + std**2).sqrt()), 1e-3)


def test_the_plain_gp_of_exact_runs_goes_through_them(monkeypatch):
    monkeypatch.setattr(module, "fit_model", lambda model: model)
    X, Y = line(4), tensor([[0.7], [0.0], [-0.4], [1.5]])
    close(moments(AutoGP(X, Y, deterministic=True).kriging_model, X)[0], Y[:, 0], 1e-4)
