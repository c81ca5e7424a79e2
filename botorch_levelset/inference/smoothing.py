"""Local averages, for quantities that need a smooth guess but not a model of their own."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_levelset.inference.linalg import inner

WIDTHS = (math.inf, 1.0, 0.5, 0.25, 0.125, 0.06, 0.03, 0.015, 0.008)
"""The bandwidths to choose from, as shares of each input's range. The first is a plain mean."""


@dataclass(frozen=True)
class Smoother:
    """Gaussian weights over sites (Nadaraya and Watson), whose averages never overshoot."""

    origin: Tensor  # batch x 1 x d
    bandwidth: Tensor  # batch x 1 x d
    sites: Tensor  # batch x n x d, in bandwidths
    log_mass: Tensor  # n

    @classmethod
    def of(cls, X: Tensor, values: Tensor, mass: Tensor) -> "Smoother":
        """Take the widest bandwidth that predicts rows of ``n x k`` values from the others well."""
        X = X.detach()
        values = values.detach()
        origin = X.mean(-2, keepdim=True)
        span = X.amax(-2, keepdim=True) - X.amin(-2, keepdim=True)
        span = span.where(span > 0, torch.inf)
        rows = torch.arange(X.shape[-2], device=X.device)
        left_out = rows[:: 1 + len(rows) // 256]
        is_self = left_out.unsqueeze(-1) == rows

        def with_width(width: Tensor | float) -> "Smoother":
            return cls(origin, span * width, (X - origin) / (span * width), mass.log())

        def error(width: float) -> Tensor:
            logits = with_width(width)._logits(X[..., left_out, :]).masked_fill(is_self, -1e300)
            misses = logits.softmax(-1) @ values - values[..., left_out, :]
            return misses.square().sum(-1) @ mass[left_out]

        errors = torch.stack([error(width) for width in WIDTHS])
        # With few sites, one of so many widths beats the plain mean by chance.
        best = (errors <= (1 + 4 / len(rows)) * errors.amin(0)).byte().argmax(0)
        return with_width(X.new_tensor(WIDTHS)[best][..., None, None])

    def _logits(self, X: Tensor) -> Tensor:
        products = inner((X - self.origin) / self.bandwidth, self.sites)
        return products + (self.log_mass - self.sites.square().sum(-1) / 2).unsqueeze(-2)

    def weights(self, X: Tensor) -> Tensor:
        """Map ``... x m x d`` inputs to ``... x m x n`` weights that sum to one."""
        return self._logits(X).softmax(-1)
