import torch

from botorch_levelset.inference.smoothing import WIDTHS, Smoother
from tests.helpers import close, line, rand, randn, tensor


def logits(Z, X, mass, bandwidth):
    return mass.log() - ((Z[..., None, :] - X) / bandwidth).square().sum(-1) / 2


def test_the_weights_are_gaussian_at_the_widest_width_that_is_nearly_the_best():
    unit, mass, Z = rand(12, 2), 0.5 + 4 * rand(12, seed=1), 2 + rand(3, 2, seed=2)
    X = 2 + unit * tensor([3, 0.4])
    span = X.amax(0) - X.amin(0)
    # Forty sets of values, from nearly pure signal to nearly pure noise.
    values = (4 * unit).sin() + line(40, 0.02, 1.2)[..., None] * randn(40, 12, 2)
    smoother = Smoother.of(X.expand(40, -1, -1), values, mass)

    errors = []
    for width in WIDTHS:
        weights = logits(X, X, mass, width * span).fill_diagonal_(-torch.inf).softmax(-1)
        errors.append((mass[:, None] * (weights @ values - values) ** 2).sum((1, 2)))
    widths = [
        max(width for width, error in zip(WIDTHS, each, strict=True) if error <= 4 / 3 * min(each))
        for each in torch.stack(errors).T.tolist()
    ]
    assert len(set(widths)) > 2
    expected = torch.stack([logits(Z, X, mass, width * span).softmax(-1) for width in widths])
    close(smoother.weights(Z), expected)
