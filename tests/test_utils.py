import pytest
import torch

from botorch_levelset.utils.neighbours import by_all_distances
from botorch_levelset.utils.roots import roots_between
from botorch_levelset.utils.tensors import in_chunks
from tests.helpers import close, rand


def test_neighbours_by_matrix_products_hold_far_from_the_origin():
    known, X = 1e6 + rand(200, 3), 1e6 + rand(30, 3, seed=1)
    expected = (X[:, None] - known).norm(dim=-1).argsort(-1)[:, :5]
    assert by_all_distances(known, X, 5).equal(expected)


@pytest.mark.parametrize("shape", [torch.sinh, torch.sign, lambda gap: (40 * gap).tanh()])
def test_roots_of_straight_steep_and_stepped_functions(shape):
    zeros = rand(50, 1)[:, 0]
    found = roots_between(
        lambda rows: lambda x: shape(x - zeros[rows]), zeros * 0, zeros * 0 + 1, 1
    )
    close(found, zeros, 1e-9)


def test_chunks_are_halved_until_they_fit_in_memory():
    def doubled(rows, room=5):
        if len(rows) > room:
            raise torch.cuda.OutOfMemoryError
        return 2 * rows

    X = rand(37, 2)
    assert in_chunks(doubled, X, 1).equal(2 * X)
    with pytest.raises(torch.cuda.OutOfMemoryError):
        in_chunks(lambda rows: doubled(rows, room=0), X, 1)
