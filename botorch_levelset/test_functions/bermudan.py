"""The two Bermudan options of Lyu, Binois and Ludkovski, section 6."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

Policy = Mapping[int, Callable[[Tensor], Tensor]]
"""For each date before the last, a function that says at which ``N x d`` prices to exercise."""


class BermudanOption(ABC):
    """An option on independent assets that may be exercised at the dates 1 to ``dates``.

    The prices follow geometric Brownian motion with the drift ``rate - dividend``. All payoffs are
    discounted to date 0. The draws come from one stream, which ``seed`` fixes.
    """

    dim: int
    dates: int
    step: float  # in years
    start: float
    limits: tuple[float, float]
    rate: float
    dividend = 0.0
    volatility = 0.2

    def __init__(self, seed: int = 0, device: torch.device | str = "cpu") -> None:
        box = torch.tensor(self.limits, dtype=torch.float64, device=device)
        self.bounds = box.unsqueeze(-1).repeat(1, self.dim)
        self._generator = torch.Generator(device).manual_seed(seed)

    @abstractmethod
    def intrinsic(self, X: Tensor) -> Tensor:
        """Return what exercising at ``... x d`` prices pays, before discounting."""

    def payoff(self, date: int, X: Tensor) -> Tensor:
        return math.exp(-self.rate * self.step * date) * self.intrinsic(X).clamp_min(0)

    def advance(self, X: Tensor, steps: int = 1) -> Tensor:
        """Draw the prices that many dates later."""
        years = steps * self.step
        drift = (self.rate - self.dividend - self.volatility**2 / 2) * years
        shocks = torch.randn(X.shape, generator=self._generator, dtype=X.dtype, device=X.device)
        return X * (drift + self.volatility * math.sqrt(years) * shocks).exp()

    def in_the_money(self, date: int, count: int) -> Tensor:
        """Draw log-normal prices at a date, of those inside the bounds where exercising pays."""
        found = self.bounds[:0]
        drawn = 0
        while len(found) < count:
            if drawn >= max(10**4, 10**4 * len(found)):
                raise ValueError(
                    f"At date {date}, only {len(found)} of {drawn:,} prices are in the money and "
                    "inside the bounds. Take a later date."
                )
            X = self.advance(self.bounds.new_full((4 * count, self.dim), self.start), date)
            drawn += len(X)
            inside = (X.clamp(*self.bounds) == X).all(-1)
            found = torch.cat([found, X[inside & (self.intrinsic(X) > 0)]])
        return found[:count]

    def hold(self, date: int, X: Tensor, policy: Policy) -> Tensor:
        """Return the payoff of one path from each row, held at this date and then by the policy.

        The paths do not depend on the policy, so options with one seed compare policies fairly.
        """
        paid = torch.zeros_like(X[:, 0])
        is_open = torch.ones_like(X[:, 0], dtype=torch.bool)
        for later in range(date + 1, self.dates + 1):
            X = self.advance(X)
            payoff = self.payoff(later, X)
            stops = is_open & (payoff > 0)
            if later < self.dates and stops.any():
                stops[stops.clone()] = policy[later](X[stops])
            paid = payoff.where(stops, paid)
            is_open = is_open & ~stops
        return paid

    def timing_value(self, date: int, X: Tensor, policy: Policy) -> Tensor:
        """Return one draw of the gain from holding on. Exercise where its mean is negative."""
        return self.hold(date, X, policy) - self.payoff(date, X)

    def payoffs(self, policy: Policy, paths: int = 160_000) -> Tensor:
        """Return the policy's payoffs on fresh paths. Their mean is a lower bound on the price."""
        return self.hold(0, self.bounds.new_full((paths, self.dim), self.start), policy)


class BasketPut(BermudanOption):
    """A put on the average of two assets, with strike 40. Its price is 1.466.

    Example:
        >>> import torch
        >>> from botorch_levelset.test_functions import BasketPut
        >>> BasketPut().intrinsic(torch.tensor([[30.0, 40.0]])).item()
        5.0
    """

    dim = 2
    dates = 25
    step = 0.04
    start = 40.0
    limits = (25.0, 55.0)
    rate = 0.06

    def intrinsic(self, X: Tensor) -> Tensor:
        return 40 - X.mean(-1)


class MaxCall(BermudanOption):
    """A call on the best of three assets, with strike 100. Its price is 11.28.

    Example:
        >>> import torch
        >>> from botorch_levelset.test_functions import MaxCall
        >>> MaxCall().intrinsic(torch.tensor([[90.0, 120.0, 105.0]])).item()
        20.0
    """

    dim = 3
    dates = 9
    step = 1 / 3
    start = 90.0
    limits = (50.0, 150.0)
    rate = 0.05
    dividend = 0.1

    def intrinsic(self, X: Tensor) -> Tensor:
        return X.amax(-1) - 100
