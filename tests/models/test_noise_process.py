from botorch_levelset.models import HeteroskedasticGP
from tests.helpers import close, data, noise_at, rand


def test_the_noise_is_in_the_users_units():
    (X, Y), Z = data(5), rand(3, 2, seed=1)
    standard = (Y - Y.mean()) / Y.std()
    plain = HeteroskedasticGP(X, standard, outcome_transform=None)
    close(noise_at(HeteroskedasticGP(X, 7 * standard + 2), Z), 49 * noise_at(plain, Z), 1e-5)
