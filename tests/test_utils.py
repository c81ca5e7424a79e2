import io
from functools import partial

import pytest
import torch

from botorch_levelset.utils import progress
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
        lambda rows: lambda x: shape(x - zeros[rows]),
        zeros * 0,
        zeros * 0 + 1,
        rand(50, 2, seed=1),
        1,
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


@pytest.mark.parametrize(
    ("what", "delay", "is_terminal", "is_shown"),
    [
        ("Adding", 0, True, True),
        ("Adding", 99, True, False),
        ("Adding", 0, False, False),
        (None, 0, True, False),
    ],
)
def test_long_work_shows_on_a_terminal_under_its_outermost_name(
    what, delay, is_terminal, is_shown, monkeypatch
):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(progress, "tqdm", partial(progress.tqdm, mininterval=0))
    with progress.working(what), progress.working("A part"):
        in_chunks(torch.neg, rand(3, 1), width=2**40)
    assert ("Adding (0 s): 2 of 3 points" in screen.getvalue()) == is_shown
    assert bool(screen.getvalue()) == is_shown
