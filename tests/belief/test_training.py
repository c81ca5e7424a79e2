from types import SimpleNamespace

import torch
from botorch.models import MultiTaskGP
from botorch.models.transforms import Normalize

from botorch_levelset.belief.training import training_inputs
from tests.helpers import close, rand, randn, tensor


def test_a_task_in_the_middle_is_taken_out_with_the_other_tasks_rows():
    X = rand(6, 4)
    X[:, 1] = tensor([0, 1] * 3)
    model = MultiTaskGP(X, randn(6, 1), task_feature=1, output_tasks=[1]).eval()
    close(training_inputs(model), X[1::2, [0, 2, 3]])


def test_remembered_inputs_count_while_they_lead_to_five_digits_of_those_that_are_held():
    transform, X = Normalize(1, bounds=tensor([[0.0], [2.0]])).eval(), tensor([[10.0], [60.0]])
    for error, is_current in ((4e-4, True), (8e-4, False)):
        model = SimpleNamespace(
            train_inputs=(X / 2,), input_transform=transform, _original_train_inputs=X + error
        )
        assert torch.equal(training_inputs(model), X + error * is_current)
