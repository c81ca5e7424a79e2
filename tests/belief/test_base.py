from scipy.stats import norm

from botorch_levelset.belief.law import inflation_after
from botorch_levelset.belief.marginals import Marginals
from tests.belief.by_hand import Stated, growth, inflated
from tests.helpers import array, close, rand, tensor


def test_each_run_adds_the_same_to_both_parts_of_an_inflation():
    belief = inflated()
    close(
        [inflation_after(belief.law, belief.inflation, runs) for runs in (0, 1, 5)],
        [1, growth(1), growth(5)],
    )
    assert inflation_after(Stated.of().law, 1.0, 5) == 1


def test_the_chance_of_a_side_is_averaged_over_particles_with_levels_of_their_own():
    belief, X, level = Stated.of(), rand(7, 2), tensor([[0.4], [0.9]])
    above = array(belief.weights) @ norm.sf(*map(array, (level, belief.mean(X), belief.std(X))))
    sides = Marginals.of(belief, X).log_sides(level)
    close(sides[0].exp(), above)
    close(sides[1].exp(), 1 - above)
    close(belief.log_doubt(X, level).exp(), 0.5 - abs(above - 0.5))


def test_the_floor_on_variances_is_a_thousandth_of_the_resolution():
    close(Stated.of(resolution=tensor(3e-9)).least_variance, 3e-12)


def test_a_point_involves_a_number_for_each_particle_and_site():
    assert Stated.of().width == 10
