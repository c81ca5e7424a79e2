import pytest
import torch

from botorch_levelset import test_functions
from tests.helpers import box, close, line, rand, tensor

VALUES = {
    "Franke": [0.3257621, 1.131836],
    "Hartmann3": [-0.628022, -0.6714083],
    "Friedman": [14.57107, 8.465955],
    "GramacyLee": [2.07453, 1.50839],
    "OTLCircuit": [5.310617, 5.614341],
    "Piston": [0.464397, 0.4933799],
    "FourPeaks": [0, 0.8247237],
    "Chirp": [2, -0.7371672],
}


@pytest.mark.parametrize("name", VALUES)
def test_values(name):
    problem = getattr(test_functions, name)().to(box())
    unit = tensor([[0.5] * problem.dim, [0.13 + 0.1 * i for i in range(problem.dim)]])
    close(problem(torch.lerp(*problem.bounds, unit)), VALUES[name], 1e-6)


@pytest.mark.parametrize("kind", [test_functions.RandomField, test_functions.RandomCusps])
def test_random_problems_follow_their_seed(kind):
    first, same, other = (kind(2, seed).to(box())(rand(5, 2)) for seed in (1, 1, 2))
    assert torch.equal(first, same)
    assert not torch.equal(first, other)


def test_the_random_field_has_unit_variance():
    paths = [test_functions.RandomField(1, seed).to(box())(line(50, -1, 1)) for seed in range(40)]
    close(torch.stack(paths).square().mean(), 1.0, 0.15)
