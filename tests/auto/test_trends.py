import numpy as np
import pytest
from scipy import stats

from botorch_levelset.auto.trends import Trends
from tests.auto.given import candidate, outputs
from tests.helpers import array, close, rand, randn

KERNELS = "Matérn 5/2", "plane and Matérn 5/2", "parabolas and Matérn 5/2"


@pytest.mark.parametrize(("are_labels", "size"), [(False, 1), (True, 3)])
def test_the_features_are_one_uncorrelated_inputs_and_half_their_squares(are_labels, size):
    U, Z, y = rand(9, 2), rand(4, 2, seed=1), randn(9)
    runs = outputs((y > 0).double() if are_labels else y, X=U, own_units=lambda U: (3 * U).exp())
    x = stats.zmap(np.exp(3 * array(Z)), np.exp(3 * array(U)))
    variances, directions = np.linalg.eigh(np.corrcoef(np.exp(3 * array(U)).T))
    plane = x @ (directions / variances.clip(None, 1) ** 0.5) @ directions.T
    line = np.hstack([np.full((4, 1), not are_labels), plane])
    expected = [np.hstack(each) for each in ([0 * line, 0 * x], [line, 0 * x], [line, x**2 / 2])]
    candidates = [candidate(kernel=name) for name in KERNELS]
    close(Trends.of(candidates, runs)(Z), size * np.array(expected))
    close(Trends.of(candidates[:2], runs)(Z), size * np.array([0 * line, line]))
    assert Trends.of(candidates[:1], runs) is None
