"""Ask, tell and run."""

import hashlib
import secrets
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor
from tqdm.auto import tqdm

from botorch_levelset._checks import as_count, as_number
from botorch_levelset._tensors import seeded, sobol
from botorch_levelset.level_set import LevelSet
from botorch_levelset.study.choices import Factory, build, criterion_factory, model_factory
from botorch_levelset.study.designs import latin_hypercube
from botorch_levelset.study.search import best_batch
from botorch_levelset.study.space import Bounds, Space
from botorch_levelset.study.surrogate import Surrogate


class Study:
    """Chooses the runs of a simulator, to find a level set or to learn the whole surface.

    Args:
        bounds: A ``2 x d`` tensor, or a dict from each input's name to ``(lower, upper)``.
        threshold: The level to find. Without it, the study learns the whole surface.
        above: Whether the set is ``f >= threshold`` or ``f <= threshold``.
        model: ``"auto"``, the name of a model, or a class or function that builds one from
            ``(train_X, train_Y)``. If it takes ``input_transform``, it gets one for the bounds.
        criterion: ``"auto"``, the name of a criterion, or a class or function that builds one from
            the model. It gets ``threshold``, ``bounds`` and ``seed`` if it takes them.
        initial_runs: The size of the Latin hypercube that comes first; ten per input by default.
        seed: The same seed and the same results give the same design.
    """

    def __init__(
        self,
        bounds: Bounds,
        threshold: float | None = None,
        *,
        above: bool = True,
        model: str | Factory = "auto",
        criterion: str | Factory = "auto",
        initial_runs: int | None = None,
        seed: int | None = None,
    ) -> None:
        self._space = space = Space.of(bounds)
        self.threshold = None if threshold is None else as_number("threshold", threshold)
        self.above = above
        self.seed = secrets.randbits(31) if seed is None else as_count("seed", seed, 0)
        self._surrogate = Surrogate(model_factory(model), space.bounds)
        self._criterion = criterion_factory(criterion, self.threshold)
        count = 10 * space.dim if initial_runs is None else as_count("initial_runs", initial_runs)
        self._design = latin_hypercube(count, space.bounds, self.seed)
        self._design_used = 0
        self._X = self._pending = space.bounds[:0]
        self._Y = space.bounds[:0, :1]

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names, in the order of the columns."""
        return self._space.names

    @property
    def bounds(self) -> Tensor:
        """The ``2 x d`` box."""
        return self._space.bounds.clone()

    @property
    def X(self) -> Tensor:
        """The ``n x d`` inputs of the finished runs."""
        return self._X.clone()

    @property
    def Y(self) -> Tensor:
        """Their ``n x 1`` outputs."""
        return self._Y.clone()

    @property
    def pending(self) -> Tensor:
        """The points that were asked for and have not been told."""
        return self._pending.clone()

    @property
    def model(self) -> Model:
        """A model fitted to all the finished runs. Looking at it does not change the design."""
        if not len(self._X):
            raise RuntimeError("The study has no results yet. Call run, or ask and tell, first.")
        return self._surrogate.fitted(self._X, self._Y)

    def level_set(self) -> LevelSet:
        """Return the answer so far."""
        if self.threshold is None:
            raise RuntimeError(
                "The study has no threshold. Use LevelSet(study.model, threshold, study.bounds)."
            )
        return LevelSet(self.model, self.threshold, self._space.bounds, above=self.above)

    def ask(self, q: int = 1) -> Tensor:
        """Return ``q x d`` points to run next. They stay pending until they are told."""
        q = as_count("q", q)
        missing = len(self._design) - len(self._X) - len(self._pending)
        start = self._design[self._design_used :][: min(q, max(missing, 0))]
        X = self._space.from_unit(start).to(self._X)
        if len(X) < q:
            X = torch.cat([X, self._propose(q - len(X), torch.cat([self._pending, X]))])
        self._design_used += len(start)
        self._pending = torch.cat([self._pending, X])
        return X

    def tell(self, X: Any, Y: Any) -> None:
        """Record the ``n`` outputs of runs at ``n x d`` inputs, asked for or not."""
        X, Y = self._space.rows(X, Y)
        self._pending = self._space.without(self._pending, X)
        self._X, self._Y = torch.cat([self._X, X]), torch.cat([self._Y, Y])

    def run(
        self,
        simulator: Callable[[Tensor], Any],
        budget: int,
        batch_size: int = 1,
        *,
        progress: bool = True,
    ) -> Self:
        """Run the simulator until the study has ``budget`` runs in all, and return the study.

        Pending points are run first, so the same call finishes an interrupted one.

        Args:
            simulator: Maps one length-``d`` tensor to one number.
            budget: The total number of runs, earlier ones included.
            batch_size: How many points are chosen between updates of the model.
            progress: Whether to show a progress bar.
        """
        budget, batch_size = as_count("budget", budget), as_count("batch_size", batch_size)
        done = min(len(self._X), budget)
        with tqdm(total=budget, initial=done, unit="run", disable=not progress) as bar:
            while len(self._X) < budget:
                if not len(self._pending):
                    self.ask(self._next_batch_size(budget, batch_size))
                x = self._pending[0]
                output = simulator(x.clone())
                self.tell(x, as_number(f"The simulator's output at {x.tolist()}", output))
                bar.update()
        return self

    def _next_batch_size(self, budget: int, batch_size: int) -> int:
        """Cut a batch short at the end of the budget, and at the end of the Latin hypercube."""
        end = min(len(self._design), budget) if len(self._X) < len(self._design) else budget
        return min(batch_size, end - len(self._X))

    def _propose(self, q: int, pending: Tensor) -> Tensor:
        space, position = self._space, len(self._X) + len(pending)
        if len(self._X) < min(space.dim + 2, len(self._design)):
            # Too few results for a model: go on filling the space.
            filler = sobol(position + q, space.bounds, self._seed_for("filler"))[position:]
            return space.from_unit(filler).to(self._X)
        model, seed = self._surrogate.updated(self._X, self._Y), self._seed_for(position)
        with seeded(seed, space.bounds.device):  # The user's own criterion may draw samples.
            offers = {"threshold": self.threshold, "bounds": space.bounds, "seed": seed}
            return best_batch(build(self._criterion, model, **offers), space, q, pending, seed + 99)

    def _seed_for(self, purpose: object) -> int:
        digest = hashlib.blake2b(f"{self.seed} {purpose}".encode(), digest_size=4).digest()
        return int.from_bytes(digest)
