"""Ask, tell and run."""

import hashlib
import secrets
import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor
from tqdm.auto import tqdm

from botorch_levelset._checks import as_count, as_number, as_probability, check_flag
from botorch_levelset._tensors import seeded
from botorch_levelset.acquisition import GammaStabilized
from botorch_levelset.integration import Distributions
from botorch_levelset.level_set import LevelSet, UnresolvedWarning
from botorch_levelset.study.choices import Factory, build, criterion_factory, model_factory
from botorch_levelset.study.designs import fill_gaps, latin_hypercube, maximin_latin_hypercube
from botorch_levelset.study.search import best_batch, sees_no_contour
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
            the model. It gets ``threshold``, ``bounds``, ``distribution``, ``initial_runs`` and
            ``seed`` if it takes them.
        distribution: The inputs' distribution, which then weighs the design and the answer. The
            bounds still say where runs may go.
        initial_runs: The size of the Latin hypercube that comes first; ten per input by default.
        gamma: Keeps each chosen run at least this many fill distances from the others.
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
        distribution: Distributions | None = None,
        initial_runs: int | None = None,
        gamma: float | None = None,
        seed: int | None = None,
    ) -> None:
        self._space = space = Space.of(bounds)
        self.threshold = None if threshold is None else as_number("threshold", threshold)
        check_flag("above", above)
        if distribution is not None:
            space.check_covers(distribution)
        self.above, self.distribution = above, distribution
        self.seed = secrets.randbits(31) if seed is None else as_count("seed", seed, 0)
        self._surrogate = Surrogate(model_factory(model), space.bounds, self.threshold)
        self._criterion = criterion_factory(criterion, self.threshold)
        count = 10 * space.dim if initial_runs is None else as_count("initial_runs", initial_runs)
        self._initial_runs = count
        design = maximin_latin_hypercube if threshold is None else latin_hypercube
        self._start = design(space.bounds, count, self.seed)
        self._surrogate.rehearse(self._start)
        self._gamma = None if gamma is None else as_probability("gamma", gamma)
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

    def level_set(self, **options: Any) -> LevelSet:
        """Return the answer so far. ``num_points`` and ``seed`` go to `LevelSet`."""
        if self.threshold is None:
            raise RuntimeError(
                "The study has no threshold. Use LevelSet(study.model, threshold, study.bounds)."
            )
        return LevelSet(
            self.model,
            self.threshold,
            self._space.bounds,
            distribution=self.distribution,
            above=self.above,
            **options,
        )

    def ask(self, q: int = 1) -> Tensor:
        """Return ``q x d`` points to run next. They stay pending until they are told."""
        q = as_count("q", q)
        missing = self._initial_runs - len(self._X) - len(self._pending)
        start = self._start  # what is left of it
        if missing > 0 and len(self._X):  # An earlier study with this seed may have run some.
            start = start[self._space.distances(start, self._X).amin(-1) > 1e-6]
        X = start[: min(q, max(missing, 0))].clone()
        rest = start[len(X) :]
        if len(X) < q:
            X = torch.cat([X, self._propose(q - len(X), torch.cat([self._pending, X]))])
        self._start, self._pending = rest, torch.cat([self._pending, X])
        return X

    def tell(self, X: Any, Y: Any) -> None:
        """Record the ``n`` outputs of runs at ``n x d`` inputs, asked for or not."""
        X, Y = self._space.rows(X, Y)
        self._pending = self._space.without(self._pending, X)
        self._X, self._Y = torch.cat([self._X, X]), torch.cat([self._Y, Y])

    def cancel(self, X: Any = None) -> None:
        """Give up the pending points ``X``, or all of them."""
        points = self._pending if X is None else self._space.points(X)
        self._pending = self._space.without(self._pending, points)

    def run(
        self,
        simulator: Callable[[Tensor], Any],
        budget: int,
        batch_size: int = 1,
        *,
        tolerance: float | None = None,
        progress: bool = True,
    ) -> Self:
        """Run the simulator until the study has ``budget`` runs in all, and return the study.

        Pending points are run first, so the same call finishes an interrupted one.

        Args:
            simulator: Maps one length-``d`` tensor to one number.
            budget: The total number of runs, earlier ones included.
            batch_size: How many points are chosen between updates of the model.
            tolerance: Stop early once half the width of the volume's 95% interval is at most this
                share of the volume, or of its complement if that is smaller.
            progress: Whether to show a progress bar.
        """
        budget, batch_size = as_count("budget", budget), as_count("batch_size", batch_size)
        if tolerance is not None:
            tolerance = as_probability("tolerance", tolerance)
            if self.threshold is None:
                raise ValueError(
                    "tolerance is for a level set's volume, but there is no threshold."
                )
        done = min(len(self._X), budget)
        with tqdm(total=budget, initial=done, unit="run", disable=not progress) as bar:
            while len(self._X) < budget:
                if not len(self._pending):
                    if tolerance is not None and self._is_within(tolerance):
                        return self
                    self.ask(self._next_batch_size(budget, batch_size))
                x = self._pending[0]
                try:
                    self.tell(x, as_number("The simulator's output", simulator(x.clone())))
                except Exception as error:
                    error.add_note(f"The run at {x.tolist()} stays pending; cancel() gives it up.")
                    raise
                bar.update()
        if tolerance is not None and not self._is_within(tolerance):
            message = (
                f"The budget of {budget} runs ended before the tolerance {tolerance:g} was met."
            )
            warnings.warn(message, stacklevel=2)
        return self

    def _is_within(self, tolerance: float) -> bool:
        # The start alone can leave a model sure and wrong. Let chosen runs test it first.
        if len(self._X) < 1.5 * self._initial_runs:
            return False
        with warnings.catch_warnings(action="ignore", category=UnresolvedWarning):
            volume = self.level_set().volume()
        smaller = min(volume.estimate, 1 - volume.estimate)
        return volume.resolved and (volume.upper - volume.lower) / 2 <= tolerance * smaller

    def _next_batch_size(self, budget: int, batch_size: int) -> int:
        """Cut a batch short at the end of the budget, and at the end of the Latin hypercube."""
        end = min(self._initial_runs, budget) if len(self._X) < self._initial_runs else budget
        return min(batch_size, end - len(self._X))

    def _propose(self, q: int, pending: Tensor) -> Tensor:
        space, taken = self._space, torch.cat([self._X, pending])
        seed = self._seed_for(len(taken))
        if len(self._X) < min(space.dim + 2, self._initial_runs):  # Too few results for a model.
            return fill_gaps(space, taken, q, seed)
        model = self._surrogate.updated(self._X, self._Y)
        gaps = pending[:0]
        if self.threshold is not None and sees_no_contour(model, self.threshold, space, self._X):
            gaps = fill_gaps(space, taken, (q + len(taken) % 2) // 2, seed)  # every other run
        with seeded(seed, space.bounds.device):  # The user's own criterion may draw samples.
            criterion = build(
                self._criterion,
                model,
                threshold=self.threshold,
                bounds=space.bounds,
                distribution=self.distribution,
                initial_runs=self._initial_runs,
                seed=seed,
            )
            if self._gamma is not None:
                criterion = GammaStabilized(criterion, space.bounds, self._gamma)
            chosen = best_batch(
                criterion, space, q - len(gaps), torch.cat([pending, gaps]), seed + 99
            )
        return torch.cat([gaps, chosen])

    def _seed_for(self, position: int) -> int:
        digest = hashlib.blake2b(f"{self.seed} {position}".encode(), digest_size=4).digest()
        return int.from_bytes(digest)
