"""How candidates become particles, against dense algebra and cases worked by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from botorch_levelset.auto import particles
from botorch_levelset.auto.fits import Batch
from botorch_levelset.auto.table import links_of, noises_of, priors_of
from botorch_levelset.inference.linalg import JITTER
from botorch_levelset.inference.quasi_likelihood import Runs
from botorch_levelset.kernels.matrices import Hyperparameters
from tests.auto.given import candidate, links, mixture, outputs, straight
from tests.helpers import close, data, line, rand, tensor


def theta_of(model):
    """The stored hyperparameters, without the room for a structure's."""
    return model.stored.theta[:, -Hyperparameters.size(model.observed.U.shape[-1]) :]


def test_particles_are_dealt_as_sainte_lague_deals_seats_by_the_roots_of_the_weights():
    assert particles._shares([53**2, 24**2, 23**2], 7) == [3, 2, 2]
    assert particles._shares([100**2, 80**2, 30**2, 20**2], 8) == [3, 3, 1, 1]


def test_each_candidate_gets_opposite_pairs_of_its_own_and_an_odd_one_at_the_peak():
    odd, even, last = particles._offsets([3, 4, 2], 5, tensor(0.0)).split([3, 4, 2])
    assert not odd[0].any()
    halves = torch.cat([odd[1:2], even[:2], last[:1]])
    close(torch.cat([odd[2:], even[2:], last[1:]]), -halves)
    assert len(halves.abs().unique()) == 20


def test_particles_split_their_candidates_weight_and_leave_some_to_unseen_detail():
    kinds = [candidate(), candidate(kernel="squared exponential")]
    belief = mixture(*data(8), kinds, [0.7, 0.3], num_particles=6).belief()
    close(belief.weights, [0.1, 0.21, 0.21, 0.21, 0.135, 0.135])
    close(belief.variance_scale[:, 0], [1, 3, 1, 1, 3, 1])
    prior_variance = belief.prior.covariance.diagonal(line(1).expand(1, 1, 2))
    close(belief.run_noise.least, JITTER * prior_variance)


def free_part(belief):
    """The logs of each particle's lengthscales, variance and noise."""
    kernel = belief.prior.covariance
    logs = torch.cat([kernel.lengthscale, kernel.variance], -1)[:, 0].log()
    return torch.cat([logs, belief.run_noise.coefficients[:, :1]], -1)


def test_hyperparameters_scatter_by_the_inverse_of_the_prior_and_the_datas_information(monkeypatch):
    monkeypatch.setattr(particles, "_offsets", lambda shares, dim, like: tensor(np.eye(dim)))
    model, kinds, free = (
        mixture(*data(10, 1), [candidate()], num_particles=8),
        [candidate()],
        [0, 2, 3],
    )
    theta, y = theta_of(model)[:1], model.observed
    steps = free_part(model.belief())[1:] - theta[:, free]
    batch = Batch.of(kinds, y, links_of(kinds, y), by_neighbours=False)
    from_data = batch.regressions.slope(theta, batch.runs.start(None).observations).information[0]
    information = from_data[free][:, free] + tensor([1, 1 / 4, 1 / 9]).diag()
    close(steps.T @ steps, information.inverse(), 1e-6)


@pytest.mark.parametrize("kernel", ["Matérn 5/2", "plane and Matérn 5/2"])
def test_unseen_detail_has_shorter_lengthscales_and_under_a_trend_a_kernel_that_counts(
    kernel,
):
    model = mixture(*data(8, 3), [candidate(kernel=kernel)], num_particles=2)
    theta_of(model)[0, [0, 1, 2, 6, 7]] = tensor([2.0, -1.5, -0.7, -6.0, -2.5])
    usual = priors_of([candidate(kernel=kernel)], model.observed).centre[0, 0].item()
    first, variance = (usual, np.log(0.1)) if "plane" in kernel else (2.0, -6.0)
    expected = [[first - 1, -2.5, -1.7, variance, -2.5], [2, -1.5, -0.7, -6, -2.5]]
    close(free_part(model.belief()), expected)


def test_exact_unseen_detail_takes_the_variance_that_the_runs_show():
    X, Y = data(7)
    model = mixture(X, Y, [candidate(noise="none")], num_particles=2)
    theta_of(model)[0, 4] = 2.5
    belief = model.belief()
    K, f = belief.prior.between(X, X)[0], belief.links.latent(Y[:, 0])[0]
    close(belief.variance_scale[0, 0], f @ torch.linalg.solve(K, f) / 7, 1e-5)


def test_roughness_is_in_the_kernel_of_rough_candidates_alone():
    X, Y = data(7)
    kinds = [candidate(noise="none"), candidate(noise="none, rough")]
    model = mixture(X, Y, kinds, [0.6, 0.4], num_particles=3, deterministic=True)
    theta_of(model)[1, 5] = np.log(0.07)
    belief = model.belief()
    close(belief.prior.covariance.roughness.flatten(), [0, 0, 0.07])
    close(belief.links.output(belief.at(X[None]).mean), Y.T.expand(3, -1), 1e-5)


def replicated(*noises):
    """Two sites with the averages 2 and 6, seen about the latent values 1.1 and 6.9."""
    y = outputs([1.5, 2.5, 4, 6, 8], X=line(2)[[0, 0, 1, 1, 1]])
    kinds = noises_of([candidate(noise=each) for each in noises], y.U)
    runs = Runs(y.U, y.y, None, y.groups, links(*[straight()] * len(noises)), kinds)
    return runs.start(None, tensor([[1.1, 6.9]] * len(noises)))


def test_sites_have_their_particles_noise_and_count_for_less_under_heavy_tails():
    """A t variable with 3.5 degrees of freedom has 9/13 of a normal one's information."""
    own = tensor([[np.log(size), 0, 0, 0] for size in (0.3, 0.6, 0.9)])
    values, noise = particles._sites(
        replicated("constant", "Student-t"), None, None, [0, 0, 1], own
    )
    close(values, [[2, 6], [2, 6], [2.4, 5.6]])
    close(noise, [[0.15, 0.1], [0.3, 0.2], [0.65, 1.3 / 3]])


def test_ripples_are_fitted_to_the_scatter_over_the_noise_and_then_multiply_it(monkeypatch):
    seen, ripples = [], tensor([0.2, 0.5] + [0] * 9)
    monkeypatch.setattr(particles, "fitted_ripples", lambda *given: seen.extend(given) or ripples)
    split = SimpleNamespace(U=line(2), given=lambda y, noise: SimpleNamespace(solved=noise))
    coefficients, noise = tensor([[np.log(0.4), 0, 0, 0]]), tensor([0.2, 0.15])
    given, _ = particles._with_ripples(split, None, noise, replicated("constant"), coefficients)
    close(seen[2], [0.5 / 0.4, 8 / 0.4])
    close(given.solved, noise * tensor([0.7, -0.3]).exp())


def test_new_runs_are_solved_for_under_each_particles_own_unwidened_posterior(monkeypatch):
    belief = mixture(*data(8), [candidate()], num_particles=4).belief()
    X, y, seen, sites = rand(2, 2, seed=1), tensor([0.3, 1.9]), [], particles._sites
    monkeypatch.setattr(particles, "_sites", lambda *given: seen.extend(given) or sites(*given))
    after = particles.with_more_runs(belief, X, y, None)

    plain = replace(belief, variance_scale=torch.ones_like(belief.variance_scale))
    before, values = plain.at(X[None]), belief.links.latent(y)
    K, noise = plain.covariance(before, before), belief.run_noise.coefficients[:, :1].exp()
    noise = noise.expand(-1, 2)
    gain = torch.linalg.solve(K + noise.diag_embed(), K).mT
    mean = before.mean + (gain @ (values - before.mean)[..., None])[..., 0]
    close(after.at(X[None]).mean, mean)
    solve = seen[1]
    close(solve(values, noise).posterior[0], mean)
    close(solve(values, noise).posterior[1], (K - gain @ K).diagonal(0, 1, 2))
    close(solve(values, 0 * noise).noise, belief.run_noise.least.expand(-1, 2))


def test_inputs_with_two_values_share_a_parabola_as_high_as_the_usual_distance():
    """The third input has three values, and the fourth is a switch. The latent distances from the
    threshold have a median of 3."""
    X = [[0.2, 0.1, 0, 0], [0.6, 0.1, 0.5, 1], [0.2, 0.9, 1, 1]]
    y, may_curve = outputs([1, 9, 17], 7.0, X=X), tensor([1, 1, 1, 0]).bool()
    parabolas = particles._unseen_curvature(y.U, links(straight(2.0, 2.0)), y, may_curve)
    found = parabolas(tensor([X[1], [0.4, 0.5, 0.3, 0.5], [0.3, 9, 0.3, 0.5]]))[0]
    close(found, 3 / 2**0.5 * tensor([[0, 0, 0, 0], [1, 1, 0, 0], [0.75, -1, 0, 0]]))
