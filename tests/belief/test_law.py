import pytest
import torch
from scipy import stats

from botorch_levelset.belief.law import Normal, StudentT, gamma_quantile
from tests.helpers import array, close, line, tensor


@pytest.mark.parametrize("df", [2.5, 7.0, 300.0, 1e5])
def test_student_t_matches_scipy(df):
    law, peer = StudentT.of(df), stats.t(df, scale=((df - 2) / df) ** 0.5)
    z = torch.cat([line(201, -25, 8)[:, 0], tensor([0.0, 1e-9])]).requires_grad_()
    close(law.log_cdf(z).detach() - tensor(peer.logcdf(array(z))) + 1, torch.ones(203), 1e-8)
    close(torch.autograd.grad(law.cdf(z).sum(), z)[0], peer.pdf(array(z)), 1e-6)
    assert law.log_cdf(tensor([-1e30, -1e12, -1e3])).diff().min() > 0

    normal = line(41, -5.5, 5.5)[:, 0]
    expected = tensor((df - 2) / stats.chi2(df).ppf(stats.norm.cdf(array(normal)))).sqrt()
    close(law.stretch(normal) / expected, torch.ones(41), 1e-5)
    close(law.log_outside(tensor(3.0)), stats.f(2, df).logsf(1.5 * df / (df - 2)))


def test_the_normal_law_matches_scipy_far_into_its_tail():
    z = tensor([-29.0, -9.0, -0.7, 1.3])
    close(Normal().cdf(z).log(), stats.norm.logcdf(array(z)), 1e-12)
    close(Normal().log_outside(tensor(3.0)), stats.chi2(2).logsf(3.0))


def test_at_its_horizon_a_student_t_is_as_rare_as_a_normal_at_its_own():
    law = StudentT.of(40.0)
    close(stats.f(2, 40).logsf(law.horizon**2 / 2 * 40 / 38), -(Normal().horizon ** 2) / 2)


def test_the_log_cdf_goes_on_beyond_the_horizon():
    law = StudentT.of(300.0)
    z = tensor([-1.6 * law.horizon])
    close(law.log_cdf(z), stats.t(300, scale=(298 / 300) ** 0.5).logcdf(array(z)), 2e-3)


@pytest.mark.parametrize("shape", [1.05, 1.6, 4.0, 18.0])
def test_gamma_quantiles_match_scipy(shape):
    normal = line(23, -5.9, 4.0)[:, 0]
    expected = tensor(stats.gamma(shape).ppf(stats.norm.cdf(array(normal))))
    close(gamma_quantile(tensor(shape), normal) / expected, torch.ones(23), 1e-9)
