"""Ask, tell and run."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import compress
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor
from tqdm.auto import tqdm

from botorch_levelset._checks import as_count
from botorch_levelset.integration import Distributions
from botorch_levelset.level_set import LevelSet
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.models.surprise import Surprises
from botorch_levelset.policy.candidates import CandidatesExhaustedError
from botorch_levelset.policy.registry import Factory
from botorch_levelset.policy.replicates import ASK
from botorch_levelset.policy.settings import stored_arguments
from botorch_levelset.policy.surrogate import Choice
from botorch_levelset.space import tables
from botorch_levelset.space.constraints import Constraint
from botorch_levelset.space.space import Bounds, Space
from botorch_levelset.storage.ledger import Ledger
from botorch_levelset.storage.results import Results
from botorch_levelset.storage.run import CANCELLED, FAILED, PENDING, QUEUED, Run
from botorch_levelset.storage.sqlite import Store
from botorch_levelset.study import display, stopping
from botorch_levelset.study.call import Simulator
from botorch_levelset.study.campaign import Campaign
from botorch_levelset.study.execution import Execution


class Study:
    """Chooses the runs of a simulator, to find a level set or to learn the whole surface.

    Args:
        bounds: A ``2 x d`` tensor, or a dict from each input's name to ``(lower, upper)`` or to
            a `Range`.
        threshold: The level to find. Without it, the study learns the whole surface.
        above: Whether the set is ``f >= threshold`` or ``f <= threshold``.
        model: ``"auto"``, the name of a model, or a class or function that builds one from
            ``(train_X, train_Y)``. If it takes ``input_transform``, it gets one for the bounds.
        criterion: ``"auto"``, the name of a criterion, or a class or function that builds one from
            the model. It gets ``threshold``, ``bounds``, ``distribution``, ``replicates``,
            ``initial_runs`` and ``seed`` if it takes them.
        distribution: The inputs' distribution, which then weighs the design and the answer. The
            bounds still say where runs may go.
        constraints: Linear ones, such as ``[({"a": 1, "b": 2}, "<=", 5)]``.
        candidates: An ``N x d`` table of the only points that may be run.
        replicates: How many times each point is run: a number, or `ASK`.
        gradients: Whether each run returns its gradient too. That needs replicates.
        deterministic: Whether an input always gives the same output. By default the study finds
            out, by running one point twice.
        initial_runs: The size of the Latin hypercube that comes first; ten per input by default.
        gamma: Keeps each chosen run at least this many fill distances from the others.
        path: A file that keeps the study. If it has one with these settings, that goes on.
        seed: The same seed and the same results give the same design.
        device: Where the study computes. The default is that of ``bounds``, or the CPU.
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
        constraints: Sequence[Constraint] | None = None,
        candidates: Any = None,
        replicates: int | ASK = 1,
        gradients: bool = False,
        deterministic: bool | None = None,
        initial_runs: int | None = None,
        gamma: float | None = None,
        path: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self._space = Space.of(bounds, constraints, device)
        store = None if path is None else Store.at(path)
        given: dict[str, Any] = {
            "threshold": threshold,
            "above": above,
            "model": model,
            "criterion": criterion,
            "distribution": distribution,
            "candidates": candidates,
            "replicates": replicates,
            "gradients": gradients,
            "deterministic": deterministic,
            "initial_runs": initial_runs,
            "gamma": gamma,
            "seed": seed,
        }
        self._campaign = Campaign.open(self._space, given, store)
        self._settings = settings = self._campaign.settings
        self.threshold, self.above = settings.threshold, settings.above
        self.distribution, self.seed = settings.distribution, settings.seed

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, device: torch.device | str = "cpu", **own: Any
    ) -> Self:
        """Open a stored study. A file holds no code, so pass again any ``model``, ``criterion`` or
        ``distribution`` of your own. Without them, runs can be read and told but not chosen."""
        return cls(**stored_arguments(Store.at(path), device) | own, path=path, device=device)

    # What it knows.

    @property
    def _ledger(self) -> Ledger:
        self._campaign.ledger.refresh()
        return self._campaign.ledger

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
        """The ``n x d`` inputs of the successful runs."""
        return self._ledger.results.X.clone()

    @property
    def Y(self) -> Tensor:
        """Their ``n x 1`` outputs."""
        return self._ledger.results.Y.clone()

    @property
    def grad(self) -> Tensor | None:
        """Their ``n x d`` gradients, in a study that has them."""
        grad = self._ledger.results.grad
        return None if grad is None else grad.clone()

    @property
    def pending(self) -> Tensor:
        """The points that were asked for and have not been told."""
        return (ledger := self._ledger).inputs(ledger.having(PENDING))

    @property
    def failed(self) -> Tensor:
        """The inputs of the failed runs. `history` has the reasons."""
        return (ledger := self._ledger).inputs(ledger.having(FAILED))

    @property
    def model(self) -> Model:
        """A model fitted to all the successful runs. Looking at it does not change the design."""
        return self._campaign.planner().surrogate.users_copy(self._campaign.ledger.results)

    @property
    def model_choice(self) -> Choice:
        """Which ``kind`` of model that is, and the ``reason``."""
        return self._campaign.planner().surrogate.fit_to(self._campaign.ledger.results).choice

    def level_set(self, **options: Any) -> LevelSet:
        """Return the answer so far. ``num_points`` and ``seed`` go to `LevelSet`.

        If `check` fails, it comes with a `MisfitWarning`.
        """
        if self.threshold is None:
            raise RuntimeError(
                "The study has no threshold. Use LevelSet(study.model, threshold, study.bounds)."
            )
        return stopping.level_set(self._settings, self.model, forecasts=self._forecasts, **options)

    def check(self) -> Check:
        """Return whether the runs contradict the model. Print the result for a few sentences.

        Each run is scored by a prediction from all the others, and each of the latest by the
        prediction that was made before it was seen.
        """
        return Check.of(self.model, self.threshold, self._forecasts, self.names)

    @property
    def _forecasts(self) -> Surprises | None:
        return self._campaign.planner().surrogate.forecasts(self._campaign.ledger.results)

    def imse(self) -> float:
        """Return the model's posterior variance, averaged over the space or the distribution."""
        return stopping.average_variance(self._settings, self.model)

    def history(self) -> dict[str, list[Any]]:
        """Return every run as columns for a data frame: the inputs, y, status and reason."""
        return display.history(self._settings, self._ledger)

    def __repr__(self) -> str:
        return display.summary(self._settings, self._ledger)

    # Ask and tell.

    def ask(self, q: int = 1) -> Tensor:
        """Return the ``q x d`` inputs of the next runs. They stay pending until they are told.

        With replicates, a point comes once for each of its runs, in this call or the next ones.
        """
        q, campaign = as_count("q", q), self._campaign
        while not (runs := campaign.hand_out(q, least=q)):
            left = campaign.ledger.count(QUEUED)
            try:
                campaign.plan(campaign.points_for(max(q - left, 1)))
            except CandidatesExhaustedError:
                table = self._settings.candidates
                pool = "" if table is None else f" of the {len(table)}"
                raise CandidatesExhaustedError(
                    f"All candidates have been run or chosen but for {left}{pool}, too few for a "
                    f"batch of {q}"
                ) from None
        return campaign.ledger.inputs(runs)

    def ask_points(self, q: int = 1) -> Tensor:
        """Return all the runs of ``q`` new points, after any that `ask` has yet to hand out."""
        q = as_count("q", q)
        while q:
            q -= self._campaign.plan(q)
        return self._campaign.ledger.inputs(self._campaign.hand_out())

    def tell(self, X: Any, Y: Any, grad: Any = None) -> None:
        """Record the ``n`` outputs of runs at ``n x d`` inputs, asked for or not.

        NaN and infinity are recorded as failures. Named columns are matched to the inputs, and
        ``Y`` may name one too. A study with ``gradients=True`` needs the ``n x d`` gradients.
        """
        if grad is None and self._settings.gradients:
            raise ValueError("The study was made with gradients=True, so pass the runs' grad too.")
        if grad is not None and not self._settings.gradients:
            raise ValueError("The study was made without gradients=True, so leave grad out.")
        told = Results(*tables.results(self._space, X, Y, grad))
        if self._campaign.is_retold(told):
            message = (
                f"The file holds these {len(told)} results already, so they are not added again."
            )
            warnings.warn(message, stacklevel=2)
            return
        self._campaign.check(told)
        outputs = told.Y[:, 0].tolist()
        slopes = [None] * len(told) if told.grad is None else told.grad.tolist()
        self._campaign.answer(told.X, lambda i, run: run.ended(outputs[i], slopes[i]))

    def fail(self, X: Any, reason: str = "Reported as failed.") -> None:
        """Record that the runs at ``X`` failed. The study learns to stay away from such places."""
        self._campaign.answer(tables.points(self._space, X), lambda _, run: run.failed(str(reason)))

    def cancel(self, X: Any = None) -> None:
        """Give up the pending points ``X``, or all of them. The study learns nothing from that."""
        if X is None:
            ledger = self._campaign.ledger
            ledger.change(
                lambda: [replace(r, status=CANCELLED) for r in ledger.having(PENDING, QUEUED)]
            )
            return

        def cancelled(_: int, run: Run) -> Run | None:
            return None if run.id is None else replace(run, status=CANCELLED)

        self._campaign.answer(tables.points(self._space, X), cancelled)

    def retry(self) -> None:
        """Queue the failed runs again and forget that they failed, as after a mended bug."""
        ledger = self._campaign.ledger

        def queued() -> list[Run]:
            runs = ledger.having(FAILED)
            allowed = self._space.may_run(ledger.inputs(runs)).tolist()
            return [Run(run.id, QUEUED, run.x) for run in compress(runs, allowed)]

        ledger.change(queued)

    def run(
        self,
        simulator: Simulator,
        budget: int,
        batch_size: int = 1,
        executor: Executor | None = None,
        *,
        tolerance: float | None = None,
        progress: bool = True,
    ) -> Self:
        """Run the simulator until the study has ``budget`` runs in all, and return the study.

        Pending points are run first, so the same call finishes an interrupted one. With `ASK`, it
        stops early once `imse` has met the target three times in a row.

        Args:
            simulator: Maps one length-``d`` tensor to one number, or, with ``gradients=True``, to
                a pair of that and its gradient. An exception, NaN or infinity is a failed run.
            budget: The total number of runs, earlier and failed ones included.
            batch_size: How many points are chosen between updates of the model. With an
                ``executor``, how many runs are in flight.
            executor: Does the runs, such as a process pool or Dask's ``client.get_executor()``.
            tolerance: Stop early once half the width of the volume's 95% interval is at most this
                share of the volume, or of its complement if that is smaller.
            progress: Whether to show a progress bar.
        """
        budget, batch_size = as_count("budget", budget), as_count("batch_size", batch_size)
        if not callable(simulator):
            raise TypeError(f"simulator must be a function of one point, but is {simulator!r}.")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, but is a "
                f"{type(executor).__name__}. For a Dask client, pass client.get_executor()."
            )
        goal = stopping.Goal.of(self._campaign, tolerance)
        with tqdm(total=budget, unit="run", disable=not progress) as bar:
            execution = Execution(self._campaign, simulator, budget, batch_size, goal.is_met, bar)
            execution.one_by_one() if executor is None else execution.on(executor)
        if goal.name and not execution.stopped_early and not goal.is_met():
            message = f"The budget of {budget} runs ended before {goal.name} was met."
            warnings.warn(message, stacklevel=2)
        return self
