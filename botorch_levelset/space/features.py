"""What a model's kernel sees of the inputs."""

from collections.abc import Mapping

import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from botorch_levelset.space.parameters import Parameter


class Features(InputTransform):
    """Puts numbers on their own scales, and gives a category one indicator for each value.

    A kernel of the distance between indicators has no order among the values: with one lengthscale,
    any two are equally alike. Two values need only one indicator.

    Args:
        parameters: By column. The others are left out.

    Attributes:
        sources: The column that each feature comes from.
    """

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, parameters: Mapping[int, Parameter]) -> None:
        super().__init__()
        self.inputs = dict(parameters)
        self.sources = tuple(j for j, each in parameters.items() for _ in range(width_of(each)))

    def transform(self, X: Tensor) -> Tensor:
        columns = X.unbind(-1)
        features = [features_of(each, each.warped(columns[j])) for j, each in self.inputs.items()]
        return torch.cat(features, dim=-1)

    def own_units(self, T: Tensor) -> Tensor:
        """Take the features of ordered inputs back from their scales."""
        columns = zip((self.inputs[j] for j in self.sources), T.unbind(-1), strict=True)
        return torch.stack([p.unwarped(t) if p.is_ordered else t for p, t in columns], dim=-1)

    def equals(self, other: InputTransform) -> bool:
        return isinstance(other, Features) and self.inputs == other.inputs


def width_of(parameter: Parameter) -> int:
    count = parameter.count or 1
    return count if not parameter.is_ordered and count > 2 else 1


def features_of(parameter: Parameter, t: Tensor) -> Tensor:
    """Return ``... x width`` features for places on the parameter's own scale."""
    if (width := width_of(parameter)) == 1:
        return t.unsqueeze(-1)
    return (t.unsqueeze(-1) == torch.arange(width, device=t.device)).to(t)
