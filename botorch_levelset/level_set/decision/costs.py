"""An objective, with the models of the outputs that it names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

from botorch.models.model import Model
from torch import Tensor
from torch.special import ndtri

from botorch_levelset.belief.marginals import Marginals
from botorch_levelset.level_set.decision.margins import moments_near
from botorch_levelset.level_set.volume import Index
from botorch_levelset.readout.base import readout_of
from botorch_levelset.targets.objective import Objective
from botorch_levelset.utils.tensors import particles_for, sobol
from botorch_levelset.views.belief import ViewEffort, as_view
from botorch_levelset.views.model import with_effort

DRAWS = 4096


@dataclass(frozen=True)
class Costs:
    """The cost of designs, at the models' typical values of the mean outputs."""

    objective: Objective
    means: Mapping[str, Model]

    def with_effort(self, effort: ViewEffort) -> Self:
        return replace(self, means={k: with_effort(v, effort) for k, v in self.means.items()})

    @property
    def has_views(self) -> bool:
        return any(as_view(readout_of(each).belief) for each in self.means.values())

    def __call__(self, X: Tensor) -> Tensor:
        """Map ``N x d`` designs to ``N`` costs."""
        latent = {k: readout_of(v).belief.means(X) for k, v in self.means.items()}
        return self.objective.cost(X, self.outputs(latent))

    def outputs(self, latent: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Map each output's ``... x P`` latent means to its typical value."""
        found = {}
        for name, mean in latent.items():
            readout = readout_of(self.means[name])
            each = readout.particle_outputs(mean.unsqueeze(-1))[..., 0]
            found[name] = each @ readout.belief.weights
        return found

    def near(self, X: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a smooth stand-in for ``J x N x d`` designs that are near ``N x d`` ones."""
        moments = {k: moments_near(readout_of(v).belief, X) for k, v in self.means.items()}
        return lambda X: self.objective.cost(
            X, self.outputs({k: v(X)[0] for k, v in moments.items()})
        )

    def slopes(self, X: Tensor) -> dict[str, Tensor]:
        """Return, for each output, how the cost of ``N`` designs moves with each particle's latent
        function, as ``P x N``. It is the chord over a standard deviation on either side."""
        marginals = {k: Marginals.of(readout_of(v).belief, X) for k, v in self.means.items()}
        typical = self.outputs({name: each.mean.mT for name, each in marginals.items()})
        found = {}
        for name, each in marginals.items():
            to_outputs = readout_of(self.means[name]).particle_outputs
            low, high = (
                self.objective.cost(X, typical | {name: to_outputs(each.mean + side * each.std)})
                for side in (-1, 1)
            )
            found[name] = ((high - low) / (2 * each.std)).nan_to_num(0, 0, 0)
        return found

    def value(self, x: Tensor, confidence: float, seed: int) -> Index:
        """Return the objective's median at one design, with its interval."""
        drawn = {}
        normal = ndtri(sobol(DRAWS, x, seed, dim=2 * len(self.means) + 1)).T
        for k, (name, model) in enumerate(self.means.items()):
            readout = readout_of(model)
            each = Marginals.of(readout.belief, x.unsqueeze(0))
            outputs = readout.particle_outputs(each.mean + each.std * normal[2 * k])
            drawn[name] = outputs.gather(0, particles_for(normal[2 * k + 1], each.weights)[None])[0]
        values = self.objective.sign * self.objective.cost(x.expand(DRAWS, -1), drawn)
        shares = values.new_tensor([1, 1 - confidence, 1 + confidence]) / 2
        return Index.within(*values.quantile(shares, interpolation="nearest").tolist())
