import pytest
from botorch.exceptions import UnsupportedError

from botorch_levelset.acquisition.box.expansion import Expansion
from botorch_levelset.acquisition.box.sine_gram import SineGram
from botorch_levelset.kernels.trend import LinearBasis
from tests.acquisition.quadrature import bounds, gram_by_quadrature
from tests.belief.by_hand import kriging
from tests.helpers import close, rand, tensor


@pytest.mark.parametrize("q", [3, 40])
def test_a_fine_series_matches_quadrature(q):
    belief, X = kriging(LinearBasis(tensor([0.2, 0.7])))[0], rand(q, 2)
    gram = SineGram.of(Expansion.of(belief, bounds()), [34, 32], tensor([7.0, 4.5]))
    close(gram(belief.at(X)), gram_by_quadrature(belief, X), 1e-6)
    close(gram.share_of_variance(), [1.0], 1e-6)


def test_the_sines_reach_so_many_half_widths_from_the_centre():
    gram = SineGram.of(Expansion.of(kriging()[0], bounds()), [3, 4], tensor([7.0, 4.5]))
    close([float(axis.L) for axis in gram.axes], [7 * 0.35 / 1.3, 4.5 * 0.6 / 0.8])


def test_the_larger_factor_at_the_sites_may_hold_a_gigabyte():
    class Allowed(Exception):
        pass

    class Sites:
        sites = range(2**15)

        @property
        def box(self):
            raise Allowed

    with pytest.raises(Allowed):
        SineGram.of(Sites(), [3, 2**12], None)
    with pytest.raises(UnsupportedError, match="too large"):
        SineGram.of(Sites(), [3, 2**12 + 1], None)
