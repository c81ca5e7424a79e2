import pytest

from botorch_levelset.kernels.fourier import FourierFeatures
from botorch_levelset.kernels.mixed import Shape
from tests.helpers import close, rand, tensor
from tests.kernels.closed_forms import PROFILES, correlation


@pytest.mark.parametrize(
    ("name", "is_product"), [("rbf", False), ("matern12", True), ("matern32", False)]
)
def test_products_of_features_average_to_the_correlation(name, is_product):
    U, lengthscale = rand(5, 2), tensor([[0.4, 0.7]])
    covariance = Shape(PROFILES[name], is_product).covariance(lengthscale, tensor([[2.7]]))
    features = FourierFeatures.of(covariance, U, 40_000)(U[None])[0]
    V = U / lengthscale
    close(features @ features.T, correlation(PROFILES[name], V, V, is_product), 0.025)
