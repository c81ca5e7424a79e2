"""What each source of a study with a fidelity has cost, and what it has been worth."""

from collections.abc import Iterator, Sequence

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset.answer.state import State
from botorch_levelset.belief import belief_of
from botorch_levelset.policy.surrogate import Surrogate
from botorch_levelset.storage.results import coded

POINTS = 256


@torch.no_grad()
def worth_of_sources(state: State, models: Sequence[Model]) -> Iterator[str]:
    """Yield a sentence for each source. A cheap one's worth is the doubt that its runs remove."""
    settings = state.settings
    if (sources := settings.sources) is None:
        return
    X, runs = coded(settings.space, state.prices.ended)
    costs = X.double().new_tensor(state.prices.of(runs))
    Z = sources.at(settings.space.spread(POINTS, seed=0)[:POINTS])
    parts = [*zip(settings.modelled, models, state.results.by_model(settings.target), strict=True)]

    def doubt_without(left_out: Tensor) -> float:
        """Return the factor on the standard deviation, for the output on which it is largest."""
        factors = []
        for each, model, results in parts:
            kept = results[~torch.isin(results.X[:, sources.column], left_out)]
            if len(kept.sites) < 2:
                return torch.inf
            without = Surrogate(each).rebuilt(model, kept)
            factors.append(float((_log_doubt(without, Z) - _log_doubt(model, Z)).exp()))
        return max(factors)

    codes = X[:, sources.column]
    is_answer = sources.is_answer(X)
    if not sources.is_listed:
        groups = {f"At other values of {sources.name}": ~is_answer}
    else:
        others = ((sources.parameter.decode(k), codes == k) for k in sources.others(X).tolist())
        groups = {f"At {sources.name} = {value!r}": rows for value, rows in others}

    def spending(rows: Tensor) -> str:
        return f"{int(rows.sum())} run(s)" + f" cost {costs[rows].sum():.3g}" * bool(len(runs))

    if len(runs):
        about = f"{sources.name} = {sources.given.answer!r}"
        yield f"The answer is about {about}, where {spending(is_answer)}."
    for where, rows in groups.items():
        if rows.any():
            yield f"{where}, {spending(rows)}. {_in_words(doubt_without(codes[rows]))}"
    if int(sources.is_answer(state.results.sites).sum()) < settings.dear_runs:
        yield "Warning: so few runs at the answer's fidelity cannot show how far the others err."


def _log_doubt(model: Model, X: Tensor) -> Tensor:
    belief = belief_of(model)
    points = belief.at(X.unsqueeze(0))
    return (belief.weights @ (points.variance.log() / 2 + belief.log_slope(points))).mean()


def _in_words(factor: float) -> str:
    if factor < 1.1:
        return "They have added next to nothing."
    if factor == torch.inf:
        return "The answer rests on them."
    return f"Without them the output would be {float(f'{factor:.2g}'):g} times as unsure."
