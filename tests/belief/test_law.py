import pytest
import torch
from scipy import stats

from botorch_levelset.belief.law import StudentT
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
