"""PyTorch's other operations, in terms of those that ONNX Runtime has in double precision.

One that returns ``NotImplemented`` is taken as it stands.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special
from torch import Tensor

INF = math.inf
SMALL = 1e-4
"""Below it, three terms of a series are closer than the difference of two numbers near one."""


def _fitted(function: Callable[[Any], Any], degree: int) -> list[Any]:
    """Return the coefficients of a polynomial that follows a function from -1 to 1."""
    return Chebyshev.interpolate(function, degree).convert(kind=Polynomial).coef.tolist()


def _polynomial(coefficients: Sequence[float], x: Tensor) -> Tensor:
    total = x * coefficients[-1] + coefficients[-2]
    for each in coefficients[-3::-1]:
        total = total * x + each
    return total


@cache
def _tail() -> list[float]:
    return _fitted(lambda u: np.log(special.erfcx(4 / (u + 1) - 2) * 2 / (u + 1)), 17)


def _erfcx_of_size(size: Tensor) -> Tensor:
    t = 2 / (2 + size)
    return t * _polynomial(_tail(), 2 * t - 1).exp()


def _erfc(x: Tensor) -> Tensor:
    tail = _erfcx_of_size(x.abs()) * (-x * x).exp()
    return tail.where(x >= 0, 2 - tail)


def _erfcx(x: Tensor) -> Tensor:
    own = _erfcx_of_size(x.abs())
    return own.where(x >= 0, 2 * (x * x).exp() - own)


def _log_ndtr(z: Tensor) -> Tensor:
    log_tail = (_erfcx_of_size(z.abs() / math.sqrt(2)) / 2).log() - z * z / 2
    return log_tail.where(z < 0, (-log_tail.exp()).log1p())


def _ndtri(p: Tensor) -> Tensor:
    """Newton's method on the log of the nearer tail, which is concave."""
    log_tail = p.minimum(1 - p).log()
    z = -(-2 * log_tail - math.log(4)).clamp_min(0).sqrt()
    for _ in range(5):
        ratio = _erfcx_of_size(z.abs() / math.sqrt(2)) * math.sqrt(math.pi / 2)
        z = (z - (_log_ndtr(z) - log_tail) * ratio).clamp_max(0)
    z = z.where(log_tail != -INF, -INF)
    return z.where(p < 0.5, -z)


def _lgamma(x: Tensor) -> Tensor:
    """Stirling's series, eight further on. It is for positive numbers."""
    y = x + 8
    series = _polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680], 1 / (y * y)) / y
    stirling = (y - 0.5) * y.log() - y + math.log(math.tau) / 2 + series
    return stirling - sum((x + k).log() for k in range(8))


def _log1p(x: Tensor) -> Tensor:
    return (x * _polynomial([1, -1 / 2, 1 / 3], x)).where(x.abs() < SMALL, (1 + x).log())


def _expm1(x: Tensor) -> Tensor:
    return (x * _polynomial([1, 1 / 2, 1 / 6], x)).where(x.abs() < SMALL, x.exp() - 1)


def _asinh(x: Tensor) -> Tensor:
    size = x.abs().clamp_max(1e150)
    return x.sign() * (size + size * size / (1 + (1 + size * size).sqrt())).log1p()


def _logsumexp(x: Tensor, dim: list[int], keepdim: bool = False) -> Tensor:
    top = x.amax(dim, keepdim=True).nan_to_num(0, 0, 0)
    total = (x - top).exp().sum(dim, keepdim=True).log() + top
    return total if keepdim else total.squeeze(tuple(dim))


def _logaddexp(a: Tensor, b: Tensor) -> Tensor:
    return a.maximum(b) + (-(a - b).abs()).where(a != b, 0).exp().log1p()


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    x = x if min is None else torch.where(x < min, min, x)
    return x if max is None else torch.where(x > max, max, x)


def _nan_to_num(x: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Tensor:
    most = torch.finfo(x.dtype).max
    x = x.where(x == x, nan or 0.0).where(x != INF, most if posinf is None else posinf)
    return x.where(x != -INF, -most if neginf is None else neginf)


def _solved(A: Tensor, B: Tensor, *, upper: bool, left: bool = True, **options: Any) -> Tensor:
    identity = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
    inverse = torch.linalg.solve_triangular(A, identity, upper=upper, **options)
    return inverse @ B if left else B @ inverse


def _product_added(c: Tensor, a: Tensor, b: Tensor, *, beta: Any = 1, alpha: Any = 1) -> Tensor:
    return torch.add(beta * c, a @ b, alpha=alpha) if beta else alpha * (a @ b)


def _distances(a: Tensor, b: Tensor, p: float = 2, mode: Any = None) -> Tensor:
    return torch.linalg.vector_norm(a.unsqueeze(-2) - b.unsqueeze(-3), p, -1)


def _norm(x: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False) -> Tensor:
    if order == INF:
        return x.abs().amax(dim, keepdim)
    return x.abs().pow(order).sum(dim, keepdim).pow(1 / order)


def _power(x: Any, exponent: Any) -> Any:
    known = {1: torch.clone, 2: lambda x: x * x, 0.5: torch.sqrt}
    return NotImplemented if isinstance(exponent, Tensor) else known.get(exponent, _as_is)(x)


def _as_is(*_: Any) -> Any:
    return NotImplemented


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return (total := x.sum(dim, keepdim)) * (total.numel() / x.numel())


def _var(x: Tensor, dim: Any = None, *, correction: Any = 1, keepdim: bool = False) -> Tensor:
    total = (x - x.mean(dim, True)).square().sum(dim, keepdim)
    return total / (x.numel() / total.numel() - (1 if correction is None else correction))


def _indexed(x: Tensor, indices: Sequence[Tensor | None]) -> Any:
    (dim, index), *others = ((j, each) for j, each in enumerate(indices) if each is not None)
    if index.dtype == torch.bool or others:
        return NotImplemented
    return x.index_select(dim, index.flatten()).unflatten(dim, index.shape or (1,))


def _scattered(operation: Callable[..., Tensor], at: int, *given: Any) -> Tensor:
    """Write argument number ``at`` into constant places of the first, by rearranging both."""
    x, values = given[0], given[at]
    places = torch.arange(x.numel(), device=x.device).view(x.shape)
    new = torch.arange(values.numel(), device=x.device).view(values.shape) + x.numel()
    places = operation(places, *given[1:at], new, *given[at + 1 :])
    return torch.cat([x.flatten(), values.flatten()]).take(places)


def _cholesky(A: Tensor, **_: Any) -> tuple[Tensor, Tensor]:
    """Column by column, for small matrices. One that is not positive definite gives NaN."""
    below = torch.ones(A.shape[-2:], dtype=torch.bool, device=A.device).tril()
    columns = []
    for j in range(A.shape[-1]):
        columns.append(column := (A[..., j] / A[..., j, j, None].sqrt()).where(below[:, j], 0))
        A = A - column.unsqueeze(-1) * column.unsqueeze(-2)
    return torch.stack(columns, -1), torch.zeros_like(A[..., 0, 0], dtype=torch.int32)


def _eliminated(A: Tensor, B: Tensor, **_: Any) -> tuple[Tensor, ...]:
    """Solve small positive definite systems, which need no pivots."""
    is_vector = B.ndim < A.ndim
    both = torch.cat([A, B.unsqueeze(-1) if is_vector else B], -1)
    for j, is_own in enumerate(torch.eye(A.shape[-1], dtype=torch.bool, device=A.device)):
        row = both[..., j, None, :] / both[..., j, j, None, None]
        both = row.where(is_own[:, None], both - both[..., j, None] * row)
    solution = both[..., -1] if is_vector else both[..., A.shape[-1] :]
    return solution, A, *[torch.zeros_like(A[..., 0, 0], dtype=torch.int32)] * 2


def _padded(x: Tensor, sizes: Sequence[int], value: float = 0) -> Tensor:
    places = torch.arange(x.numel(), device=x.device).view(x.shape)
    both = torch.cat([x.flatten(), x.new_full((1,), value)])
    return both.take(torch.constant_pad_nd(places, sizes, x.numel()))


def _into_zeros(operation: Callable[..., Tensor], x: Tensor, shape: Any, *where: Any) -> Tensor:
    operation(zeros := x.new_zeros(shape), *where).copy_(x)
    return zeros


def _searchsorted(edges: Tensor, x: Tensor, *, right: bool = False, **_: Any) -> Tensor:
    edges = edges if edges.ndim == 1 else edges.unsqueeze(-2)
    return (edges <= x.unsqueeze(-1) if right else edges < x.unsqueeze(-1)).sum(-1)


def _extreme(largest: bool, x: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
    if dim is None:
        return x.amax() if largest else x.amin()
    both = x.topk(1, dim, largest)
    return tuple(each if keepdim else each.squeeze(dim) for each in both)


def _sort(x: Tensor, dim: int = -1, descending: bool = False, stable: Any = None) -> Any:
    return tuple(x.topk(x.shape[dim], dim, descending))


def _where(condition: Tensor, a: Tensor, b: Tensor) -> Any:
    return (condition & a) | (~condition & b) if a.dtype == torch.bool else NotImplemented


def _times(a: Tensor, b: Any) -> Any:
    return a & b if torch.result_type(a, b) == torch.bool else NotImplemented


REWRITES: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **k: a + k["alpha"] * b if k else NotImplemented,
    "sub": lambda a, b, **k: a - k["alpha"] * b if k else NotImplemented,
    "rsub": lambda a, b, alpha=1: -alpha * a + b,
    "mul": _times,
    "pow": _power,
    "addcmul": lambda c, a, b, value=1: c + value * a * b,
    "addcdiv": lambda c, a, b, value=1: c + value * a / b,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), _product_added),
    "rsqrt": lambda x: x.sqrt().reciprocal(),
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
    "sign": lambda x: (x > 0).to(x.dtype) - (x < 0).to(x.dtype),
    "copysign": lambda a, b: a.abs().where(b >= 0, -a.abs()),
    "relu": lambda x: x.clamp_min(0),
    **dict.fromkeys(("clamp", "clamp_min"), _clamp),
    "clamp_max": lambda x, most: _clamp(x, None, most),
    "nan_to_num": _nan_to_num,
    "masked_fill": lambda x, mask, value: torch.where(mask, value, x),
    "where": _where,
    "ne": lambda a, b: ~(a == b),
    "isnan": lambda x: x != x,
    "isinf": lambda x: x.abs() == INF,
    "bitwise_not": torch.logical_not,
    "bitwise_and": lambda a, b: a.logical_and(torch.as_tensor(b, device=a.device)),
    "bitwise_or": lambda a, b: a.logical_or(torch.as_tensor(b, device=a.device)),
    "any": lambda x, *where: x.bool().double().sum(*where) > 0,
    "all": lambda x, *where: (~x.bool()).double().sum(*where) == 0,
    "isin": lambda x, values: (x.unsqueeze(-1) == values).any(-1),
    # Special functions.
    "log1p": _log1p,
    "expm1": _expm1,
    "sinh": lambda x: (x.expm1() - (-x).expm1()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "asinh": _asinh,
    "sigmoid": lambda x: 1 / (1 + (-x).exp()),
    "logit": lambda x: x.log() - (-x).log1p(),
    "softplus": lambda x, beta=1, threshold=20: _logaddexp(beta * x, x.new_zeros(())) / beta,
    "log_sigmoid_forward": lambda x: (-_logaddexp(-x, x.new_zeros(())), x.new_empty(0)),
    "logaddexp": _logaddexp,
    "erf": lambda x: 1 - _erfc(x),
    "erfc": _erfc,
    "special_erfcx": _erfcx,
    "special_log_ndtr": _log_ndtr,
    "special_ndtri": _ndtri,
    "lgamma": _lgamma,
    # Along dimensions.
    "mean": _mean,
    "var": _var,
    "std": lambda *given, **options: _var(*given, **options).sqrt(),
    "logsumexp": _logsumexp,
    "_softmax": lambda x, dim, _: (x - x.logsumexp(dim, True)).exp(),
    "_log_softmax": lambda x, dim, _: x - x.logsumexp(dim, True),
    "max": partial(_extreme, True),
    "min": partial(_extreme, False),
    "aminmax": lambda x, *, dim, keepdim=False: (x.amin(dim, keepdim), x.amax(dim, keepdim)),
    "sort": _sort,
    "stack": lambda tensors, dim=0: torch.cat([each.unsqueeze(dim) for each in tensors], dim),
    "index": _indexed,
    "take": lambda x, index: x.flatten().index_select(0, index.flatten()).view(index.shape),
    "index_put": lambda *given: _scattered(torch.ops.aten.index_put, 2, *given[:3]),
    "index_copy": partial(_scattered, torch.index_copy, 3),
    "diagonal_scatter": partial(_scattered, torch.diagonal_scatter, 1),
    "searchsorted": _searchsorted,
    "bucketize": lambda x, edges, **options: _searchsorted(edges, x, **options),
    "linalg_vector_norm": _norm,
    **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), _distances),
    "linalg_solve_triangular": _solved,
    "linalg_cholesky_ex": _cholesky,
    "_linalg_solve_ex": _eliminated,
    "constant_pad_nd": _padded,
    "remainder": lambda a, b: a - (a / b).floor().to(a.dtype) * b,
    # A summary over uncontrolled inputs takes a gradient.
    "select_backward": partial(_into_zeros, torch.select),
    "slice_backward": partial(_into_zeros, torch.ops.aten.slice),
}
