"""The few directions along which a function of many inputs varies, from a polynomial in them.

The evidence of a GP has many poor peaks in its directions. Least squares on a polynomial costs far
less, so it can try several starts (Hokanson and Constantine, "Data-driven polynomial ridge
approximation using variable projection").
"""

from itertools import product

import torch
from torch import Tensor

DEGREES = 7, 5, 4
"""Of the polynomial in one direction, in two and in three."""
STARTS, STEPS = 4, 14
SEARCHED = 1.5
"""A direction's coefficient counts as so many degrees of freedom, as it is the best of a search."""
LENGTHSCALE = 3.0
"""In standard deviations of a direction's values."""


def find_directions(U: Tensor, y: Tensor, most: int) -> tuple[list[Tensor], Tensor]:
    """Add one direction at a time, for ``n`` outputs at ``n x d`` inputs.

    Returns:
        The ``k x d`` directions in lengthscales, for each ``k`` up to ``most``, and for each the
        share of the variance that it is expected to leave, by generalised cross-validation.
    """
    n, d = U.shape
    spread = U.std(0).clamp_min(0.05)
    Z = (U - U.mean(0)) / spread
    y = y / y.abs().max().clamp_min(1e-300)
    y = y - y.median()
    y = (y / (4 * y.abs().quantile(0.75)).clamp_min(1e-12)).asinh()
    residuals = y = (y - y.mean()) / y.std().clamp_min(1e-300)
    W = Z[:0]
    found, left = [], []
    for count in range(1, most + 1):
        starts = torch.cat([W.expand(STARTS, -1, -1), _promising(Z, residuals, W)[:, None]], 1)
        powers = product(range((degree := DEGREES[min(count, 3) - 1]) + 1), repeat=count)
        exponents = Z.new_tensor([each for each in powers if sum(each) <= degree])
        W, residuals = _fitted(Z, y, starts, exponents)
        found.append(W / spread / LENGTHSCALE)
        freedom = SEARCHED * count * d + len(exponents)
        left.append(residuals.square().mean() / max(1 - freedom / n, 0.01) ** 2)
    return found, torch.stack(left)


def _promising(Z: Tensor, residuals: Tensor, W: Tensor) -> Tensor:
    """Return the residuals' slope and their principal Hessian directions (Li), apart from ``W``."""
    Z = Z - Z @ W.mT @ W
    slope = torch.linalg.solve_ex(Z.mT @ Z + torch.eye(Z.shape[-1], device=Z.device), residuals @ Z)
    sizes, vectors = torch.linalg.eigh((Z.mT * (residuals - Z @ slope.result)) @ Z)
    order = sizes.abs().argsort(descending=True)
    turns = torch.arange(STARTS - 1, device=Z.device) % len(order)
    return torch.cat([slope.result[None], vectors.mT[order[turns]]])


def _fitted(Z: Tensor, y: Tensor, W: Tensor, exponents: Tensor) -> tuple[Tensor, Tensor]:
    """Improve ``S x k x d`` starts by Levenberg and Marquardt. Return the best, with residuals."""
    n, d = Z.shape
    damping = W.new_full((len(W), 1, 1), 0.1)
    best = W, W.new_full((len(W), n, 1), torch.inf), W.new_zeros(len(W), n, W[0].numel())
    for _ in range(STEPS):
        W = torch.linalg.qr(W.mT).Q.mT
        tried = W, *_linearised(Z, y, W, exponents)
        is_better = tried[1].square().sum(1, keepdim=True) < best[1].square().sum(1, keepdim=True)
        W, residuals, slopes = (a.where(is_better, b) for a, b in zip(tried, best, strict=True))
        best = W, residuals, slopes
        damping = damping * torch.where(is_better, 0.4, 5.0)
        gram = slopes.mT @ slopes + n * damping * torch.eye(slopes.shape[-1], device=Z.device)
        step = torch.linalg.solve_ex(gram, slopes.mT @ residuals).result.nan_to_num(0, 0, 0)
        W = W + step.view(len(W), -1, d)
    row = best[1].square().sum((1, 2)).argmin(0, keepdim=True)
    return best[0][row][0], best[1][row][0, :, 0]


def _linearised(Z: Tensor, y: Tensor, W: Tensor, exponents: Tensor) -> tuple[Tensor, Tensor]:
    """Return the polynomial's residuals, and what its basis leaves of its slopes in ``W``."""
    V = (Z @ W.mT / 3).tanh().unsqueeze(-2)
    V = V.where(V != 0, 1e-30)
    basis = (V**exponents).prod(-1)
    gram = basis.mT @ basis + 1e-6 * torch.eye(len(exponents), device=Z.device)
    inverse = torch.linalg.solve_ex(gram, basis.mT).result
    terms = basis * (inverse @ y).unsqueeze(1)
    in_directions = terms @ exponents * ((1 / V - V) / 3).squeeze(-2)
    slopes = (in_directions.unsqueeze(-1) * Z.unsqueeze(-2)).flatten(-2)
    return (y - terms.sum(-1)).unsqueeze(-1), slopes - basis @ (inverse @ slopes)
