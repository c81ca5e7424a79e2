import numpy as np
import pytest
from scipy import integrate, special, stats

from botorch_levelset.kernels.tabulated import MaternProfile, WendlandProfile
from tests.helpers import close, tensor


def mixture_of_gaussians(nu, r):
    """Return ``1 - g`` and ``-r g'``, from ``g = E exp(-nu r^2 / 2 G)`` with ``G ~ Gamma(nu)``."""
    log_G = np.arange(-30, 6, 0.02)
    weights = 0.02 * stats.loggamma.pdf(log_G, nu)
    exponent = nu * r[:, None] ** 2 / (2 * np.exp(log_G))
    return -np.expm1(-exponent) @ weights, 2 * exponent * np.exp(-exponent) @ weights


@pytest.mark.parametrize(("nu", "r"), [(1.7, [0.3, 2.1]), (100, [0.002, 0.0035, 0.8])])
def test_the_matern_profile_is_a_mixture_of_gaussians_also_where_bessels_function_overflows(nu, r):
    profile, r = MaternProfile(nu), np.array(r)
    fall, decline = mixture_of_gaussians(nu, r)
    np.testing.assert_allclose(1 - profile.correlation(r), fall, rtol=2e-9)
    np.testing.assert_allclose(profile.decline(r), decline, rtol=2e-9)


def test_the_tables_give_the_correlation_and_its_slope():
    r = np.array([0.05, 0.6, 2.1])
    fall, decline = mixture_of_gaussians(1.9, r)
    correlation, slope = MaternProfile(1.9)(tensor(r**2))
    close(correlation, 1 - fall, 1e-10)
    close(slope, decline / r**2, 1e-10)


@pytest.mark.parametrize("nu", [0.3, 2.3, 7.7])
def test_a_matern_table_ends_soon_after_the_correlation_falls_below_1e_24(nu):
    t = np.sqrt(2 * nu) * MaternProfile(nu).reach
    assert 1e-28 < 2 ** (1 - nu) / special.gamma(nu) * t**nu * special.kv(nu, t) < 1e-24


@pytest.mark.parametrize(("mu", "kappa"), [(3.3, 0), (5.3, 1.6)])
def test_the_wendland_profile_and_its_decline_match_the_definition(mu, kappa):
    def area(r):
        return integrate.quad(
            lambda u: u * (u + r) ** (kappa - 1), r, 1, weight="alg", wvar=(kappa - 1, mu), epsabs=0
        )[0]

    def g(r):
        return (
            np.array([*map(area, r)]) / special.beta(2 * kappa, mu + 1) if kappa else (1 - r) ** mu
        )

    profile, r = WendlandProfile(mu, kappa), np.array([0.15, 0.4, 0.8])
    close(profile.correlation(r), g(r), 1e-9)
    close(profile.decline(r), r * (g(r - 1e-4) - g(r + 1e-4)) / 2e-4, 1e-5)


def test_the_least_mu_grows_with_the_dimension():
    WendlandProfile(4.25, 1.25).check_dimension(5)
    with pytest.raises(ValueError, match=r"at least 4\.25,"):
        WendlandProfile(4.2, 1.25).check_dimension(5)
