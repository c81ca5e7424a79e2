import pytest
import torch
from botorch.models import MultiTaskGP
from botorch.models.kernels import CategoricalKernel
from botorch.models.transforms.input import Round

from botorch_levelset.belief.whole import DiscreteColumns
from tests.helpers import close, line, rand, randn, tensor


def test_a_new_column_moves_those_from_it_on():
    wider = DiscreteColumns({0: None, 2: None}, [[1, 3, 4]]).with_column(2, tensor([0, 1]))
    assert (sorted(wider.levels), wider.one_hot) == ([0, 2, 3], [[1, 4, 5]])


def test_points_are_rounded_to_the_nearest_values():
    whole = DiscreteColumns({0: None, 1: tensor([-2, 0.5, 4])}, [[2, 3]])
    X = tensor([[1.6, 2.4, 0.2, 0.3, 0.7], [-0.7, -0.9, 0.9, 0.3, 0.1]])
    close(whole.rounded(X), [[2, 4, 0, 1, 0.7], [-1, -2, 1, 0, 0.1]])


def test_each_whole_value_in_the_box_has_an_equal_share():
    whole, U = DiscreteColumns({0: None, 1: tensor([-2, 0.5, 4, 9])}), line(25)[1::2].expand(-1, 2)
    bounds = tensor([[2.3, 0.0], [6.8, 9.0]])
    X = whole.placed(U, bounds)
    assert X[:, 0].tolist() == [3] * 3 + [4] * 3 + [5] * 3 + [6] * 3
    assert X[:, 1].tolist() == [0.5] * 4 + [4] * 4 + [9] * 4
    close(whole.placed(tensor([[1.0, 1.0]]), bounds), [[6, 9]])


@pytest.mark.parametrize(
    ("codes", "is_counted"), [([3, 5, 7], True), ([3, 5, 8], False), ([0.5, 1, 2], False)]
)
def test_codes_are_counted_if_the_data_hold_most_of_their_range(codes, is_counted):
    whole = DiscreteColumns.of([CategoricalKernel()], tensor(codes)[:, None])
    assert (whole.levels[0] is None) == is_counted


def test_the_columns_of_a_multi_task_model_are_named_without_its_task():
    X = rand(6, 6)
    X[:, 1] = tensor([0, 1] * 3)
    rounding = Round([0, 2], {3: 2}, transform_on_train=False)
    model = MultiTaskGP(X, randn(6, 1), -5, output_tasks=[1], input_transform=rounding).eval()
    whole = DiscreteColumns.of([model], torch.cat([X[:, :1], X[:, 2:]], dim=-1))
    assert (whole.levels, whole.one_hot) == ({0: None, 1: None}, [[2, 3]])


def test_a_task_in_the_last_column_moves_no_other():
    X = torch.cat([rand(6, 2), tensor([[0], [1]] * 3)], dim=-1)
    rounding = Round([1], transform_on_train=False)
    model = MultiTaskGP(X, randn(6, 1), -1, output_tasks=[1], input_transform=rounding).eval()
    seen = []
    rounding.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    assert DiscreteColumns.of([model], X[:, :2]).levels == {1: None}
    close(seen[0], torch.cat([X[:, :2], tensor([[1]] * 6)], dim=-1))
