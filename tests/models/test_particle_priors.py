import math

import torch

from botorch_levelset.belief.transforms import Affine
from botorch_levelset.models.parts.particle_priors import particle_priors, with_spacing
from tests.helpers import close, rand, tensor


def test_the_defaults_have_the_centres_and_spreads_of_the_manual():
    priors, lengthscale = particle_priors(None, rand(4, 3), latent=True), math.log(0.4 * 3**0.5)
    for name, expected in {
        "noise_mean": [math.log(0.2), 2.0],
        "outputscale": [0.0, 1.5],
        "lengthscale": [lengthscale, 1.0],
        "noise_outputscale": [-0.5, 1.0],
        "noise_lengthscale": [lengthscale, 1.0],
    }.items():
        close(torch.stack([priors[name].loc[0], priors[name].scale[0]]), expected)


def test_a_spacing_gives_a_mean_of_ten_steps_in_the_users_units():
    inputs = Affine(tensor([[1.0, -3.0]]), tensor([[4.0, 50.0]]))
    close(with_spacing(None, [0.3, 7], inputs)["lengthscale"].mean, [3 / 4, 70 / 50])
