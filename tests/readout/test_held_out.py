from botorch_levelset import leave_one_out
from botorch_levelset.models import StudentTGP
from tests.helpers import close, moments, tensor

RAW = {"input_transform": None, "outcome_transform": None}


def test_replicates_leave_together_and_their_average_has_less_noise():
    X = tensor([[0.2], [0.7], [0.2], [0.7], [0.2]])
    Y = tensor([[0.3], [0.9], [0.5], [0.7], [0.1]])
    runs = leave_one_out(StudentTGP(X, Y, **RAW))
    close(runs.observed, [0.3, 0.8])
    close(runs.noise, 0.05 * 5 / (5 - 2) / tensor([3, 2]))
    mean, variance = moments(StudentTGP(X[::2], Y[::2], **RAW), X[1:2])
    close(runs.mean[1:], mean)
    close(runs.variance[1:], variance)
