"""A criterion's worth per cost."""

from collections.abc import Callable
from dataclasses import replace

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.cost_aware import CostAwareUtility, InverseCostWeightedUtility
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.acquisition.base import LogCriterion
from botorch_levelset.acquisition.hints import SearchHints


class CostAware(AcquisitionFunction):
    """The log of a criterion's value over the cost of the runs.

    For fidelities, give `SUR`, `ICU` or `IMSE` bounds whose fidelity has both ends at the value
    that is asked about. It then scores a run at any fidelity by what it says about that one.

    Args:
        criterion: One of this package's that is maximised as a log, as those three are.
        cost: A function from ``... x q x d`` runs to their ``... x q`` costs, a model of them such
            as BoTorch's ``AffineFidelityCostModel``, or its ``InverseCostWeightedUtility``.

    Example:
        >>> import torch
        >>> from botorch_levelset import acquisition, fit_model, models
        >>> X = torch.tensor([[0.0], [0.5], [1.0]], dtype=torch.float64)
        >>> plain = acquisition.IMSE(fit_model(models.KrigingGP(X, (X - 0.5) ** 2)), X[[0, -1]])
        >>> criterion = acquisition.CostAware(plain, lambda X: 1 + 9 * X[..., 0])
        >>> bool(criterion(X.new_tensor([[[0.25]]])) > criterion(X.new_tensor([[[0.75]]])))
        True
    """

    _log = True

    def __init__(
        self,
        criterion: AcquisitionFunction,
        cost: Callable[[Tensor], Tensor] | Model | CostAwareUtility,
    ) -> None:
        if not getattr(criterion, "_log", False):
            raise TypeError(
                "criterion must be one whose forward is the log of its value, such as SUR, ICU or "
                f"IMSE, but is a {type(criterion).__name__}."
            )
        if not callable(cost):
            raise TypeError(f"cost must be a function of runs or a model, but is {cost!r}.")
        super().__init__(criterion.model)
        self.criterion = criterion
        if not isinstance(cost, Model | CostAwareUtility):
            cost = GenericDeterministicModel(_AsAColumn(cost))
        self.utility = InverseCostWeightedUtility(cost) if isinstance(cost, Model) else cost

    @property
    def X_pending(self) -> Tensor | None:
        return self.criterion.X_pending

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Name the ``p x d`` runs that have been started but have not returned."""
        self.criterion.set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        """Map ``batch x q x d`` runs to ``batch`` logs."""
        X = X.unsqueeze(0) if X.dim() == 2 else X
        # A utility divides by the cost or, in its log form, takes off the log. This suits both.
        gains = torch.stack([torch.zeros_like(X[..., 0, 0]), torch.ones_like(X[..., 0, 0])])
        none, one = self.utility(X, gains)
        return self.criterion(X) + none + (one - none).log()

    def search_hints(self) -> SearchHints:
        if not isinstance(self.criterion, LogCriterion):
            return SearchHints()
        return replace(self.criterion.search_hints(), updates_by_rank_one=False)


class _AsAColumn:
    def __init__(self, cost: Callable[[Tensor], Tensor]) -> None:
        self.cost = cost

    def __call__(self, X: Tensor) -> Tensor:
        return self.cost(X).reshape(*X.shape[:-1], 1)
