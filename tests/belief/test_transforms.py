from botorch.models.transforms import ChainedOutcomeTransform, Normalize, Standardize

from botorch_levelset.belief.transforms import input_map, outcome_map
from tests.helpers import close, rand, randn, tensor


def test_an_input_map_does_what_the_transform_does():
    X, transform = rand(4, 2), Normalize(2, bounds=tensor([[-1.0, 0.3], [2.0, 0.8]]))
    close(input_map(transform, X, frozen=True)(X), transform(X))
    close(input_map(None, X, frozen=True)(X), X)


def test_an_outcome_map_does_what_a_chain_of_transforms_does():
    Y, first, second = randn(5, 1), Standardize(1), Standardize(1)
    first(3 + 4 * Y), second(0.3 * Y - 2)
    chain = ChainedOutcomeTransform(first=first, second=second).eval()
    close(outcome_map(chain, Y)(Y), chain(Y)[0])
    close(outcome_map(None, Y)(Y), Y)
