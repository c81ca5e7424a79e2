import pytest
import torch
from scipy.stats import ncx2, norm

from botorch_levelset import fit_model, leave_one_out
from botorch_levelset.acquisition import ESLOO
from botorch_levelset.acquisition.es_loo import SHORTEST
from botorch_levelset.models import KrigingGP
from tests.helpers import array, box, close, line, moments, rand, randn, surface, tensor


def exact_model(n, d):
    X = rand(n, d)
    return fit_model(KrigingGP(X, surface(X), 0 * X[:, :1]))


def test_value_is_the_pseudo_expected_improvement_of_log_ese():
    model, Z = exact_model(12, 2), rand(2, 2, seed=1)
    acqf, left_out = ESLOO(model, box(), initial_runs=6), leave_one_out(model)
    squared = ncx2(1, array(left_out.residual) ** 2)
    log_ese = tensor(squared.mean() / squared.std()).log()
    close(moments(acqf.error_model, left_out.X)[0], log_ese, 1e-6)
    kernel = acqf.error_model.covar_module.base_kernel

    initial = left_out.X[:6]
    faces = initial[torch.cat([initial.argmin(0), initial.argmax(0)])]
    faces[range(4), [0, 1, 0, 1]] = tensor([0, 0, 1, 1])
    close(acqf.pseudo_points, torch.cat([tensor([[0, 0], [0, 1], [1, 0], [1, 1]]), faces]))

    mean, variance = moments(acqf.error_model, Z)
    u = array((mean - log_ese.max()) / variance.sqrt())
    improvement = variance.sqrt() * tensor(u * norm.cdf(u) + norm.pdf(u))
    repellers = torch.cat([left_out.X, acqf.pseudo_points])
    alone = improvement * (1 - kernel(Z, repellers).to_dense()).prod(-1)
    close(acqf.value(Z[:, None]) / alone, [1.0, 1.0], 1e-6)
    second = alone[1] * (1 - kernel(Z).to_dense()[0, 1])
    close(acqf.value(Z)[0], (alone[0] * second).sqrt(), 1e-6)
    acqf.set_X_pending(Z[:1])
    close(acqf.value(Z[1:])[0], second, 1e-6)


def test_errors_with_no_pattern_get_the_least_lengthscale_of_the_paper():
    X = line(60)
    acqf = ESLOO(KrigingGP(X, randn(60, 1)), box(1))
    close(acqf.error_model.covar_module.base_kernel.lengthscale, [[0.16475]], 0.01)


def test_corners_are_capped_with_many_inputs():
    acqf = ESLOO(exact_model(40, 20), box(20))
    assert len(acqf.pseudo_points) == 256 + 40
    assert len(acqf(rand(9, 1, 20, seed=1)).unique()) == 9


def test_one_run_is_too_few():
    with pytest.raises(ValueError, match="Add runs"):
        ESLOO(exact_model(1, 2), box())


def test_a_dense_cluster_repels_without_a_negative_value():
    X = line(300, 0.4, 0.42)
    acqf = ESLOO(KrigingGP(X, randn(300, 1)), box(1))
    assert acqf.value(tensor([[0.41]])).signbit().logical_not()
    assert acqf(tensor([[0.41]])) < acqf(tensor([[0.8]]))


def test_at_the_least_lengthscale_the_ends_of_the_box_have_a_correlation_of_1e_8():
    close(norm.pdf(1 / SHORTEST) / norm.pdf(0), 1e-8)
