"""Ask, tell and run."""

import math
import secrets
import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor
from tqdm.auto import tqdm

from botorch_levelset._checks import as_count, as_number, as_probability, check_flag
from botorch_levelset.integration import Distributions
from botorch_levelset.level_set import LevelSet, UnresolvedWarning
from botorch_levelset.study.candidates import Candidates, CandidatesExhaustedError
from botorch_levelset.study.choices import Factory, criterion_factory, model_factory
from botorch_levelset.study.planner import Planner
from botorch_levelset.study.replication import ASK
from botorch_levelset.study.results import Results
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
            the model. It gets ``threshold``, ``bounds``, ``distribution``, ``replicates``,
            ``initial_runs`` and ``seed`` if it takes them.
        distribution: The inputs' distribution, which then weighs the design and the answer. The
            bounds still say where runs may go.
        candidates: An ``N x d`` table of the only points that may be run.
        replicates: How many times each point is run: a number, or `ASK`.
        gradients: Whether each run returns its gradient too. That needs replicates.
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
        candidates: Any = None,
        replicates: int | ASK = 1,
        gradients: bool = False,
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
        check_flag("gradients", gradients)
        if replicates in (ASK, "ASK"):
            raise TypeError("ASK needs the accuracy that you want: pass replicates=ASK(target).")
        if not isinstance(replicates, ASK):
            replicates = as_count("replicates", replicates)
        factory = model_factory(model, replicates, gradients)
        count = 10 * space.dim if initial_runs is None else as_count("initial_runs", initial_runs)
        table = None if candidates is None else Candidates.of(space, candidates)
        if table is not None and initial_runs is None:
            count = min(count, max(len(table.X) // 2, 1))
        self._planner = Planner(
            space=space,
            threshold=self.threshold,
            distribution=distribution,
            candidates=table,
            surrogate=Surrogate(factory, space.bounds, self.threshold, self.seed),
            criterion=criterion_factory(criterion, self.threshold, factory),
            initial_runs=count if table is None else min(count, len(table.X)),
            replicates=replicates,
            gamma=None if gamma is None else as_probability("gamma", gamma),
            seed=self.seed,
        )
        self._planner.rehearse(gradients)
        self._start, none = self._planner.start, space.bounds[:0]
        self._pending = self._queue = none  # asked for; chosen, but not yet asked for
        self._on_target: set[int] = set()  # the numbers of runs at which it has held, in a row
        self._results = Results(none, none[:, :1], none if gradients else None)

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
        return self._results.X.clone()

    @property
    def Y(self) -> Tensor:
        """Their ``n x 1`` outputs."""
        return self._results.Y.clone()

    @property
    def grad(self) -> Tensor | None:
        """Their ``n x d`` gradients, in a study that has them."""
        return None if self._results.grad is None else self._results.grad.clone()

    @property
    def pending(self) -> Tensor:
        """The points that were asked for and have not been told."""
        return self._pending.clone()

    @property
    def model(self) -> Model:
        """A model fitted to all the finished runs. Looking at it does not change the design."""
        if not len(self._results):
            raise RuntimeError("The study has no results yet. Call run, or ask and tell, first.")
        return self._planner.surrogate.fitted(self._results)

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

    def imse(self) -> float:
        """Return the model's posterior variance, averaged over the box or the distribution."""
        return self._planner.average_variance(self.model)

    def ask(self, q: int = 1) -> Tensor:
        """Return the ``q x d`` inputs of the next runs. They stay pending until they are told.

        With replicates, a point comes once for each of its runs, in this call or the next ones.
        """
        q, replicates = as_count("q", q), self._planner.replicates
        while len(self._queue) < q:
            lacking = q - len(self._queue)
            self._plan(math.ceil(lacking / replicates) if isinstance(replicates, int) else 1)
        return self._hand_out(q)

    def ask_points(self, q: int = 1) -> Tensor:
        """Return all the runs of ``q`` new points, after any that `ask` has yet to hand out."""
        q = as_count("q", q)
        while q:
            q -= self._plan(q)
        return self._hand_out(len(self._queue))

    def _hand_out(self, count: int) -> Tensor:
        X, self._queue = self._queue[:count].clone(), self._queue[count:]
        self._pending = torch.cat([self._pending, X])
        return X

    def _plan(self, q: int) -> int:
        """Queue the runs of ``q`` more points, or of the rest of the start, and say how many."""
        pending = torch.cat([self._pending, self._queue])
        taken = torch.cat([self._results.X, pending])
        runs, self._start = self._planner.from_start(q, taken, self._start)
        if len(runs):
            q = len(runs) // self._planner.first_replicates
        else:
            runs = self._planner.propose(q, self._results, pending)
        self._queue = torch.cat([self._queue, runs])
        return q

    def tell(self, X: Any, Y: Any, grad: Any = None) -> None:
        """Record the ``n`` outputs of runs at ``n x d`` inputs, asked for or not.

        A study with ``gradients=True`` needs their ``n x d`` gradients too.
        """
        X, Y = self._space.rows(X, Y)
        if grad is None and self._results.grad is not None:
            raise ValueError("The study was made with gradients=True, so pass the runs' grad too.")
        if grad is not None and self._results.grad is None:
            raise ValueError("The study was made without gradients=True, so leave grad out.")
        grad = None if grad is None else self._space.gradients(grad, X)
        self._pending = self._space.without(self._pending, X)
        self._results += Results(X, Y, grad)

    def cancel(self, X: Any = None) -> None:
        """Give up the pending points ``X``, or all of them."""
        points = self._pending if X is None else self._space.points(X)
        self._pending = self._space.without(self._pending, points)
        if X is None:
            self._queue = self._queue[:0]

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

        Pending points are run first, so the same call finishes an interrupted one. With `ASK`, it
        stops early once `imse` has met the target three times in a row.

        Args:
            simulator: Maps one length-``d`` tensor to one number, or, with ``gradients=True``, to
                a pair of that and its gradient.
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
        done = min(len(self._results), budget)
        with tqdm(total=budget, initial=done, unit="run", disable=not progress) as bar:
            while len(self._results) < budget:
                left = budget - len(self._results)
                if not len(self._pending) and not len(self._queue):
                    if self._has_met(tolerance):
                        return self
                    try:
                        self._plan(self._planner.batch_size(batch_size, left))
                    except CandidatesExhaustedError as error:
                        warnings.warn(str(error), stacklevel=2)
                        return self
                if not len(self._pending):
                    self.ask(min(len(self._queue), left))
                x = self._pending[0]
                try:
                    self.tell(x, *self._outputs(simulator(x.clone())))
                except Exception as error:
                    error.add_note(f"The run at {x.tolist()} stays pending; cancel() gives it up.")
                    raise
                bar.update()
        goal = "the tolerance" if tolerance is not None else "the target of ASK"
        has_goal = tolerance is not None or self._planner.target is not None
        if has_goal and not self._has_met(tolerance):
            warnings.warn(f"The budget of {budget} runs ended before {goal} was met.", stacklevel=2)
        return self

    def _outputs(self, returned: Any) -> tuple[float, Any]:
        grad = None
        if self._results.grad is not None:
            if not isinstance(returned, tuple | list) or len(returned) != 2:
                raise TypeError(
                    "With gradients=True the simulator must return a pair (value, gradient), but "
                    f"it returned {returned!r}."
                )
            returned, grad = returned
        elif isinstance(returned, tuple) and len(returned) == 2:
            raise TypeError("The simulator returned a pair. For gradients, pass gradients=True.")
        return as_number("The simulator's output", returned), grad

    def _has_met(self, tolerance: float | None) -> bool:
        """Whether the goal is reached: the ``tolerance`` if there is one, or else that of `ASK`."""
        planner, runs = self._planner, len(self._results)
        if tolerance is None:
            if planner.target is None or planner.missing(runs):
                return False
            if runs not in self._on_target:
                met = self.imse() <= planner.target
                self._on_target = self._on_target | {runs} if met else set()
            # A model of few points can be sure and wrong. Let two more choices test it.
            return len(self._on_target) > 2
        # The start alone can leave a model sure and wrong. Let chosen runs test it first.
        if runs < 1.5 * planner.initial_runs * planner.first_replicates:
            return False
        with warnings.catch_warnings(action="ignore", category=UnresolvedWarning):
            volume = self.level_set().volume()
        smaller = min(volume.estimate, 1 - volume.estimate)
        return volume.resolved and (volume.upper - volume.lower) / 2 <= tolerance * smaller
