"""A summary over uncontrolled inputs, as a user of BoTorch asks for it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.belief import belief_of
from botorch_levelset.belief.outputs import single_output
from botorch_levelset.readout.base import readout_of
from botorch_levelset.space.expressions import Quantile, read_condition, read_formula
from botorch_levelset.space.formulas import Comparison, Name
from botorch_levelset.targets.base import OUTPUT, Target
from botorch_levelset.targets.limits import Limit
from botorch_levelset.targets.parts import part_for
from botorch_levelset.targets.question import reach_for
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.checks import as_count, as_probability, check_finite, check_points
from botorch_levelset.utils.copies import copied
from botorch_levelset.views.model import ViewModel
from botorch_levelset.views.summarised import Summarised
from botorch_levelset.views.uncontrolled import KINDS, Uncontrolled, check_bounded, variations_of


class View(ViewModel):
    """A summary of a model over the inputs that nobody controls, as a model of the other inputs.

    `SUR`, `ICU` and `IMSE` on it average over *designs*, which have the model's columns less those
    of the environment, and score *runs*, which have them all. `LevelSet` is about designs. It is a
    snapshot: later fits do not change it.

    Args:
        model: A model of the runs. For several outputs, a dict of models by name, or a
            ``ModelList`` in the order in which ``summary`` names them.
        summary: ``"y"`` for the mean, ``"quantile(y, 0.05)"``, or one limit as a study's target has
            it: ``"worst(y) >= 0"`` or ``"probability(a < 0 or b < 0) <= 0.01"``.
        environment: For each such column, a SciPy, PyTorch or OpenTURNS law, or ``(lower, upper)``.
        deviations: Likewise what is added to the chosen value of a column.
        tolerances: Likewise what that is multiplied by.
        seed: Scrambles the points that stand for those laws.

    Attributes:
        threshold: That of the limit, if ``summary`` is one.
        above: Whether the limit is a lower one.

    Example:
        >>> import torch
        >>> from botorch_levelset import LevelSet, View, fit_model
        >>> from botorch_levelset.models import KrigingGP
        >>> X = torch.quasirandom.SobolEngine(2).draw(16, dtype=torch.float64)
        >>> model = fit_model(KrigingGP(X, X[:, :1] - X[:, 1:] / 2))
        >>> view = View(model, "quantile(y, 0.2) >= 0", environment={1: (0, 1)})
        >>> answer = LevelSet(view, view.threshold, X.new_tensor([[0.0], [1.0]]))
        >>> round(answer.crossings(0)[0].estimate, 2)
        0.4
    """

    @outside_inference_mode
    @torch.no_grad()
    def __init__(
        self,
        model: Model | Mapping[str, Model],
        summary: str = OUTPUT,
        *,
        environment: Mapping[int, Any] | None = None,
        deviations: Mapping[int, Any] | None = None,
        tolerances: Mapping[int, Any] | None = None,
        seed: int = 0,
    ) -> None:
        part, limit = _read(summary)
        models = [copied(single_output(each)) for each in _models_of(model, part.outputs)]
        if (like := belief_of(models[0]).like) is None:
            raise UnsupportedError(
                f"A view needs the model's inputs, which a {type(models[0]).__name__} does not "
                "reveal. Use one of this package's models, or a SingleTaskGP."
            )
        count = like.shape[-1]
        given = zip(KINDS, (environment, deviations, tolerances), strict=True)
        columns = {kind: _by_column(kind, variations_of(kind, each), count) for kind, each in given}
        uncontrolled = Uncontrolled(count, reach=reach_for(part), **columns)
        uncontrolled.check(range(count))
        if part.summary.is_worst_case:
            check_bounded(uncontrolled, range(count))
        seed = as_count("seed", seed, 0)
        super().__init__(part.summary.belief(models, uncontrolled, seed))
        self._summary = part.summary
        self.threshold = None if limit is None else limit.level
        self.above = limit is None or limit.above

    def predict(self, X: Tensor, confidence: float = 0.95) -> Tensor:
        """Return ``3 x n``: the summary's median at ``n x d`` designs, and its interval's ends."""
        check_points("X", X, self.belief().like)
        check_finite("X", X)
        confidence = as_probability("confidence", confidence)
        values = values_of(self, self._summary, X.flatten(end_dim=-2), confidence)
        return values.view(3, *X.shape[:-1]).to(X)


def values_of(view: Model, summary: Summarised, X: Tensor, confidence: float) -> Tensor:
    """Return the ``3 x N`` medians of a summary at designs, and the ends of their intervals."""
    shares = 0.5, (1 - confidence) / 2, (1 + confidence) / 2
    if summary.quantity.gaps[0].threshold is None:
        return readout_of(view).quantiles(X, shares)
    score = summary.as_a_score()
    view = ViewModel(replace(view.belief(), summary=score.summary, sign=score.sign))
    return view.belief().law.cdf(readout_of(view).quantiles(X, shares))


def _read(text: str) -> tuple[Target, Limit | None]:
    if not isinstance(text, str):
        raise TypeError(f'summary must be a text such as "quantile(y, 0.05)", but is {text!r}.')
    if "<" in text or ">" in text:
        if isinstance(condition := read_condition(text, names=None), Comparison):
            limit = Limit.read(condition, text)
            return part_for(limit.of, (limit.edge,)), limit
    elif isinstance(name := read_formula(text), Name) and isinstance(name.name, str | Quantile):
        return part_for(name.name, ()), None
    raise ValueError(
        'summary must be an output\'s name, its quantile, or one limit such as "worst(y) >= 0", '
        f"but is {text!r}. Make one view for each limit."
    )


def _models_of(model: Model | Mapping[str, Model], outputs: tuple[str, ...]) -> list[Model]:
    if isinstance(model, Mapping):
        if missing := [name for name in outputs if name not in model]:
            raise ValueError(f"summary names {missing[0]!r}, but the models are of {list(model)}.")
        return [model[name] for name in outputs]
    models = list(model.models) if isinstance(model, ModelList) else [model]
    if len(models) != len(outputs):
        raise ValueError(
            f"summary names the outputs {list(outputs)}, but there are {len(models)} model(s). "
            "Pass a dict from each name to its model."
        )
    return models


def _by_column(kind: str, given: Mapping[Any, Any], count: int) -> dict[int, Any]:
    if wrong := [j for j in given if j not in range(-count, count)]:
        raise ValueError(f"{kind} must name columns 0 to {count - 1}, not {wrong[0]!r}.")
    return {j % count: each for j, each in given.items()}
