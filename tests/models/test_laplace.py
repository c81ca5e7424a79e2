from botorch_levelset.models import StudentTGP
from tests.helpers import close, data, moments, rand, tensor

RAW = {"input_transform": None, "outcome_transform": None}


def test_the_prior_mean_and_the_outputs_may_shift_together():
    (X, Y), Z = data(4), rand(3, 2, seed=1)
    centred, shifted = StudentTGP(X, Y, **RAW), StudentTGP(X, Y + 1.7, **RAW)
    shifted.mean_module.constant = tensor(1.7)
    close(moments(shifted, Z)[0], moments(centred, Z)[0] + 1.7, 1e-5)
