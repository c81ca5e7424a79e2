from botorch_levelset.kernels.trend import LinearBasis
from tests.helpers import close, tensor


def test_a_linear_basis_is_one_and_the_offsets_from_its_centre():
    close(LinearBasis(tensor([0.5, -2.0]))(tensor([[0.7, 1.0]])), [[1.0, 0.2, 3.0]])
