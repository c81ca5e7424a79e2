"""Ask, tell and run."""

import math
import os
import pathlib
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor
from tqdm.auto import tqdm

from botorch_levelset.answer.answer import Answer
from botorch_levelset.answer.history import history_of, table_of
from botorch_levelset.campaign.campaign import Campaign
from botorch_levelset.campaign.opening import load_campaign, open_campaign
from botorch_levelset.campaign.revising import adopt_outputs, revise
from botorch_levelset.level_set import LevelSet
from botorch_levelset.level_set.decision.best import Best
from botorch_levelset.level_set.misfit import Check
from botorch_levelset.level_set.sensitivity import Sensitivity
from botorch_levelset.policy.registry import Factory
from botorch_levelset.policy.replicates import ASK
from botorch_levelset.policy.settings import DEFAULTS, Settings
from botorch_levelset.policy.surrogate import Choice
from botorch_levelset.policy.surrogates import as_one
from botorch_levelset.running.call import Simulator
from botorch_levelset.running.execution import Execution
from botorch_levelset.running.executors import ExecutorLoop
from botorch_levelset.running.stopping import Goal
from botorch_levelset.space import Bounds, Space, tables
from botorch_levelset.space.constraints import Given
from botorch_levelset.storage import Memory, Storage
from botorch_levelset.storage.results import runnable
from botorch_levelset.storage.run import FAILED, PENDING, QUEUED, Run
from botorch_levelset.storage.sqlite import SQLite
from botorch_levelset.study import display
from botorch_levelset.targets import Surface, Target
from botorch_levelset.telling import corrections as mending
from botorch_levelset.telling import tables as sheets
from botorch_levelset.telling.matching import Telling
from botorch_levelset.utils.checks import (
    as_count,
    as_device,
    as_number,
    as_probability,
    as_timeout,
    check_flag,
)
from botorch_levelset.utils.files import is_a_database, write_whole
from botorch_levelset.utils.progress import working

Path = str | os.PathLike[str] | Storage


def _storage(path: Path | None) -> Storage:
    if path is None:
        return Memory()
    return path if isinstance(path, Storage) else SQLite(path)


class Study:
    """Chooses the runs of a simulator, to find a level set or to learn the whole surface.

    Args:
        bounds: A ``2 x d`` tensor, or a dict from each input's name to ``(lower, upper)``, a
            `Range`, a `Categorical`, a `Fidelity` or one fixed value. One with a law needs none.
        threshold: The level to find. Without it, the study learns the whole surface.
        above: Whether the set is ``f >= threshold`` or ``f <= threshold``.
        target: In place of those two, for a simulator that returns a dict: ``"wait <= 30"``, or
            ``"quantile(wait, 0.95) <= 60 and not 20 <= cost <= 25"``. An output may be a formula of
            others, such as ``load / strength`` or ``max(curve)``. A list of outputs with no
            limits asks for their whole surfaces.
        model: ``"auto"``, the name of a model, or a class or function that builds one from
            ``(train_X, train_Y)``. If it takes ``input_transform``, it gets one for the bounds.
        criterion: ``"auto"``, the name of a criterion, or a class or function that builds one from
            the model. It gets ``threshold``, ``bounds``, ``distribution``, ``replicates``,
            ``initial_runs`` and ``seed`` if it takes them.
        distribution: A dict from each input's name to its SciPy, PyTorch or OpenTURNS law, a table
            of samples, or PyTorch's distributions in order. The volume is then a probability.
        correlation: That of the laws' normal scores, as in ``{("load", "wind"): 0.5}``, or as a
            matrix in the order of the laws.
        environment: Inputs that a run can set and you cannot choose, each with its law or its
            ``(lower, upper)``. The simulator gets them after the others. The answer is about the
            others. A target may have ``probability(g < 0)``, ``quantile(g, 0.01)`` or ``worst(g)``.
        deviations: For a chosen input, the law of what is added to it when the thing is made.
        tolerances: Likewise of what it is multiplied by, such as ``(0.95, 1.05)``.
        minimize: A formula in inputs and outputs. Runs then go where `best` is in doubt.
        maximize: Likewise.
        cost: What a run costs: a formula in the inputs, or else an output's name or ``"seconds"``,
            and then it is learned. Runs go where they teach most for their cost.
        constraints: Where runs may go: texts such as ``"a + b + c == 1"`` or ``"a / b <= 3"``,
            functions of the inputs, or triples such as ``({"a": 1, "b": 2}, "<=", 5)``.
        candidates: An ``N x d`` table of the only points that may be run.
        replicates: How many times each point is run: a number, or `ASK`.
        gradients: Whether each run returns its gradient too. That needs replicates.
        deterministic: Whether an input always gives the same output. By default the study finds
            out, by running one point twice.
        failures: What a region counts as in which no run gives a result: ``"outside"`` the set,
            ``"inside"`` it, or ``"unknown"``, and then the volume's interval spans both readings.
            Failures that strike anywhere at random change nothing.
        failure_values: Results that stand for a failed run, such as ``[-1]``.
        initial_runs: The size of the Latin hypercube that comes first; by default ten per
            input, for a distribution one per input and six more, and for a best design two per
            input and three more.
        gamma: Keeps each chosen run at least this many fill distances from the others.
        path: A file that keeps the study. If it has one with these settings, that goes on.
        seed: The same seed and the same results give the same design.
        device: Where the study computes. The default is that of ``bounds``, or the CPU.

    Example:
        >>> from botorch_levelset import Study
        >>> study = Study({"load": (0, 2)}, threshold=1.0, seed=0)
        >>> study = study.run(lambda load: load**2, budget=14, keywords=True)
        >>> round(study.level_set().crossings("load")[0].estimate, 2)
        1.0
    """

    def __init__(
        self,
        bounds: Bounds | None = None,
        threshold: float | None = None,
        *,
        above: bool = True,
        target: str | Sequence[str] | Target | None = None,
        model: str | Factory = "auto",
        criterion: str | Factory = "auto",
        distribution: Any = None,
        correlation: Any = None,
        environment: Mapping[str, Any] | None = None,
        deviations: Mapping[str, Any] | None = None,
        tolerances: Mapping[str, Any] | None = None,
        minimize: str | None = None,
        maximize: str | None = None,
        cost: str | None = None,
        constraints: Sequence[Given] | None = None,
        candidates: Any = None,
        replicates: int | ASK = 1,
        gradients: bool = False,
        deterministic: bool | None = None,
        failures: str = "unknown",
        failure_values: Sequence[float] | None = None,
        initial_runs: int | None = None,
        gamma: float | None = None,
        path: Path | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        arguments = locals()
        given = {name: arguments[name] for name in DEFAULTS}
        device = None if device is None else as_device(device)
        self._campaign = open_campaign(_storage(path), given, device)

    @classmethod
    def load(cls, path: Path, *, device: torch.device | str = "cpu", **own: Any) -> Self:
        """Open a stored study. A file holds no code, so pass again any ``model``, ``criterion``,
        ``distribution`` or ``constraints`` that are your own. Without them, runs can be read and
        told but not chosen."""
        if unknown := own.keys() - DEFAULTS.keys():
            raise TypeError(f"load got an unexpected keyword argument {unknown.pop()!r}.")
        study = cls.__new__(cls)
        study._campaign = load_campaign(_storage(path), own, as_device(device))
        return study

    # Its settings.

    @property
    def _now(self) -> Campaign:
        return self._campaign.refreshed()

    @property
    def _settings(self) -> Settings:
        return self._now.settings

    @property
    def _space(self) -> Space:
        return self._settings.space

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names, in the order of the columns."""
        return self._campaign.settings.space.names

    @property
    def bounds(self) -> Tensor:
        """The ``2 x d`` box."""
        return self._space.bounds.clone()

    @property
    def threshold(self) -> float | None:
        """The level to find. Assigning to it revises the study, as it does for the next three."""
        return self._settings.threshold

    @threshold.setter
    def threshold(self, threshold: float | None) -> None:
        self.revise(threshold=threshold)

    @property
    def above(self) -> bool:
        return self._settings.target.above

    @above.setter
    def above(self, above: bool) -> None:
        self.revise(above=above)

    @property
    def distribution(self) -> Any:
        return self._settings.distribution

    @distribution.setter
    def distribution(self, distribution: Any) -> None:
        self.revise(distribution=distribution)

    @property
    def seed(self) -> int:
        return self._settings.seed

    @seed.setter
    def seed(self, seed: int) -> None:
        self.revise(seed=seed)

    def revise(self, **settings: Any) -> Self:
        """Change any of the settings but ``gradients``, keep every run, and return the study.

        ``bounds`` need name only the inputs that change. Pending runs that are no longer allowed
        are cancelled, and a part of the space that is new gets its share of the start. Earlier
        results are read again by new ``failure_values``. If the change is refused, nothing changes.

        Example:
            >>> from botorch_levelset import Study
            >>> study = Study({"load": (0, 1), "age": (0, 10)}, threshold=0.5)
            >>> study = study.revise(threshold=0.8, bounds={"load": (0, 2)})
        """
        revise(self._campaign, settings)
        return self

    # Its runs.

    @property
    def X(self) -> Tensor:
        """The ``n x d`` inputs of the successful runs."""
        return self._now.results.X.clone()

    @property
    def Y(self) -> Tensor:
        """Their ``n x 1`` outputs, or a column for each output of the target, in the order in
        which it names them. One that a run lacks is NaN."""
        return self._now.results.Y.clone()

    @property
    def grad(self) -> Tensor | None:
        """Their ``n x d`` gradients, in a study that has them."""
        grad = self._now.results.grad
        return None if grad is None else grad.clone()

    @property
    def pending(self) -> Tensor:
        """The points that were asked for and have not been told."""
        return self._now.inputs_of(PENDING)

    @property
    def failed(self) -> Tensor:
        """The inputs of the failed runs. `history` has the reasons."""
        return self._now.inputs_of(FAILED)

    @property
    def spent(self) -> float:
        """What the finished and the failed runs have cost. Without any ``cost``, each costs one."""
        return self._now.prices.spent

    def history(self) -> dict[str, list[Any]]:
        """Return every run as columns for a data frame: inputs, y, status, reason, id and seed.

        ``chosen_by`` says why the study chose a run: "start", "repeat", "gap", "probe" or
        "criterion". It is None for a run that it did not choose.
        """
        return history_of(self.answer.state)

    def changes(self) -> dict[str, list[Any]]:
        """Return every revised setting and mended result, as columns: time, what, id, before and
        after."""
        return display.changes(self.answer.state)

    # What it has learned.

    @property
    def answer(self) -> Answer:
        """A snapshot of all that the runs say, for code that shows a study."""
        return self._now.answer

    @property
    def model(self) -> Model:
        """A model fitted to all the successful runs. Looking at it does not change the design.

        For a joint target it is a ``ModelList``, with one for each mean and each limit on a
        quantile.
        """
        return as_one(self.answer.models)

    @property
    def model_choice(self) -> Choice:
        """Which ``kind`` of model that is, and the ``reason``."""
        return self.answer.choice

    def level_set(self, **options: Any) -> LevelSet:
        """Return the answer so far. ``num_points`` and ``seed`` go to `LevelSet`.

        If `check` fails, it comes with a `MisfitWarning`.
        """
        if not self._settings.target.is_set:
            raise RuntimeError(
                "The study has no threshold. Assign one to study.threshold, or use "
                "LevelSet(study.model, threshold, study.bounds)."
            )
        return self.answer.level_set(**options)

    def best(
        self, confidence: float = 0.95, *, minimize: str | None = None, maximize: str | None = None
    ) -> Best:
        """Return the best design that is in the set with that probability.

        The objective is the study's own, unless a formula is given here. If no design is sure
        enough, an `UnresolvedWarning` says so, and the result is the one that comes nearest.
        """
        best = self.answer.best(as_probability("confidence", confidence), minimize, maximize)
        is_its_own = minimize is maximize is None
        best.warn_unless_sure(
            "revise the study with that objective, and " * (not is_its_own) + "run on"
        )
        return best

    def predict(
        self, X: Any, confidence: float = 0.95, *, output: str | None = None
    ) -> dict[str, list[float]]:
        """Return columns for a data frame, with a row for each point.

        ``mean`` is the expected output, between ``lower`` and ``upper`` with that confidence.
        ``noise_sd`` is how much single runs scatter about it. With a threshold, ``probability`` is
        that of being in the set. Once a run has failed, ``success`` is the chance that one gives a
        result. If `check` fails, they come with a `MisfitWarning`.

        ``output`` may name any number that the runs have returned. Without it, a target of several
        outputs has the columns ``wait_mean`` and so on.

        Over uncontrolled inputs the points are designs, and the mean is over those inputs too. Each
        quantile, probability and worst case in the target has three more columns: one that is named
        as it is written there, and that name with ``_lower`` and with ``_upper``.
        """
        confidence = as_probability("confidence", confidence)
        return self.answer.predict(X, confidence, output)

    def write_surrogate(self, path: str | os.PathLike[str], confidence: float = 0.95) -> None:
        """Write `predict` as an ONNX file, which runs without this package or PyTorch.

        It takes a float64 column for each input that is not fixed, by name and in your units. A
        category that is no number goes in as its place in the list, from 0. It returns the columns
        of `predict`, and ``outside``, which is 1 at a point where no run could go. Its metadata
        lists the inputs. It needs the extra ``onnx``.
        """
        confidence = as_probability("confidence", confidence)
        from botorch_levelset.export.surrogate import surrogate_of

        if is_a_database(file := pathlib.Path(path)):
            raise ValueError(f"{file} is a study, and would be lost. Use another name.")
        write_whole(file, surrogate_of(self.answer, confidence))

    def sensitivity(
        self, output: str | None = None, confidence: float = 0.95, seed: int = 0
    ) -> Sensitivity:
        """Return which inputs matter to an output's mean: its Sobol indices, with intervals.

        ``output`` may be any that the simulator returns. The inputs must be independent.
        """
        confidence = as_probability("confidence", confidence)
        seed = as_count("seed", seed, 0)
        return self.answer.sensitivity(output, confidence, seed)

    def check(self) -> Check:
        """Return whether the runs contradict the model. Print the result for a few sentences.

        Each run is scored by a prediction from all the others, and each of the latest by the
        prediction that was made before it was seen.
        """
        return self.answer.check

    def imse(self, output: str | None = None) -> float:
        """Return the model's posterior variance, averaged over the space or the distribution."""
        return self.answer.imse(output)

    def __repr__(self) -> str:
        return display.as_text(self.answer.state)

    def __str__(self) -> str:
        answer = self.answer
        return display.as_text(answer.state, answer.summary.lines)

    def _repr_html_(self) -> str:
        answer = self.answer
        return display.as_html(answer.state, answer.summary.lines)

    # Ask and tell.

    def ask(self, q: int = 1) -> Tensor:
        """Return the ``q x d`` inputs of the next runs. They stay pending until they are told.

        With replicates, a point comes once for each of its runs, in this call or the next ones.
        """
        return self._campaign.inputs(self._campaign.ask(as_count("q", q)))

    def ask_table(self, q: int = 1) -> dict[str, list[Any]]:
        """Do what `ask` does, but return columns for a sheet: plain values, an id and a seed."""
        runs = self._campaign.ask(as_count("q", q))
        more = [("id", [run.id for run in runs]), ("seed", [run.seed for run in runs])]
        return table_of(self.names, runs, more)

    def ask_points(self, q: int = 1) -> Tensor:
        """Return all the runs of ``q`` new points, after any that `ask` has yet to hand out."""
        q = as_count("q", q)
        while q:
            q -= self._campaign.plan(q)
        return self._campaign.inputs(self._campaign.hand_out())

    def tell(self, X: Any, Y: Any, grad: Any = None, *, sem: Any = None) -> None:
        """Record the ``n`` outputs of runs at ``n x d`` inputs, asked for or not: all, or none.

        Args:
            X: A tensor, an array, lists, dicts or any data frame. Named columns are matched to
                the inputs. A row with an ``id`` counts once, however often it is told.
            Y: The outputs, or the name of their column. None and NaN are failures, infinity is
                beyond every limit on its side, and an empty text leaves a run pending. Several
                outputs come as a table, as a list of their columns' names, or in the order of `Y`.
                A run may lack some.
            grad: The ``n x d`` gradients, for a study with ``gradients=True``.
            sem: The outputs' standard errors: one number, one for each row, or a column's name.
                For several outputs, a table like ``Y``.
        """
        has_adopted = adopt_outputs(self._now, sheets.named_outputs(self._space, X, Y))
        try:
            sheet = sheets.read(self._now, X, Y, grad, sem)
        except (TypeError, ValueError):
            if has_adopted:
                self.revise(target=Surface())
            raise
        notes: list[str] = []

        def decide() -> list[Run]:
            runs = (telling := Telling(self._campaign, sheet)).changes()
            notes.extend(telling.notes)
            return runs

        self._campaign.change(decide)
        for note in notes:
            warnings.warn(note, stacklevel=2)

    def correct(self, id: int, y: Any, grad: Any = None, *, sem: float | None = None) -> None:
        """Give the run with that ``id`` in `history` another result. `changes` keeps the old.

        Its standard error and gradient stay, unless new ones are given.
        """
        mending.correct(self._campaign, id, y, grad, sem)

    def discard(self, id: int | Sequence[int]) -> None:
        """Leave out the run with that ``id``, or several, as if they had never been made.

        The history keeps them, and `correct` brings one back.
        """
        mending.discard(self._campaign, id)

    def fail(self, X: Any, reason: str = "Reported as failed.") -> None:
        """Record that the runs at ``X`` failed. The study learns whether they mark a region."""
        mending.fail(self._campaign, tables.points(self._space, X), str(reason))

    def cancel(self, X: Any = None) -> None:
        """Give up the pending points ``X``, or all of them. The study learns nothing from that."""
        mending.cancel(self._campaign, None if X is None else tables.points(self._space, X))

    def retry(self) -> None:
        """Queue the failed runs again and forget that they failed, as after a mended bug."""
        campaign = self._campaign

        def queued() -> list[Run]:
            runs = runnable(campaign.settings.space, campaign.ledger.having(FAILED))
            return [
                replace(run, status=QUEUED, reason=None, grad=None, withheld={}) for run in runs
            ]

        campaign.change(queued)

    def run(
        self,
        simulator: Simulator,
        budget: int,
        batch_size: int = 1,
        executor: Executor | None = None,
        *,
        max_cost: float | None = None,
        keywords: bool = False,
        timeout: float | None = None,
        tolerance: float | None = None,
        progress: bool = True,
    ) -> Self:
        """Run the simulator until the study has ``budget`` runs in all, and return the study.

        Pending points are run first, so the same call finishes an interrupted one. With `ASK`, it
        stops early once `imse` has met the target three times in a row. A run that a signal from
        outside has ended is done again. Only one call at a time may run a study.

        Args:
            simulator: Maps one length-``d`` tensor to a number, an `Estimate` or a dict of them.
                With ``gradients=True``, it returns a pair of that and the gradient. An exception,
                an exit, None or NaN is a failed run. It may also be a `Program`.
            budget: The total number of runs, earlier and failed ones included.
            batch_size: How many points are chosen between updates of the model. With an
                ``executor``, how many runs are in flight.
            executor: Does the runs, such as a process pool or Dask's ``client.get_executor()``.
            max_cost: The most that the study is to have `spent`, with its pending runs. A cost
                that is learned may pass it by the error of the last runs' forecasts.
            keywords: Call ``simulator(**inputs)`` with plain values instead, and with the run's
                own ``seed`` if it has such an argument.
            timeout: The seconds after which a run is ended and has failed. Runs then take place in
                child processes, so a crash is one failed run too. It may be ``math.inf``.
            tolerance: Stop early once half the width of the volume's 95% interval is at most this
                share of the volume, or of its complement if that is smaller.
            progress: Whether to show a progress bar, and a line for a step that takes a while.
        """
        budget = as_count("budget", budget)
        batch_size = as_count("batch_size", batch_size)
        if not callable(simulator):
            raise TypeError(f"simulator must be a function of one point, but is {simulator!r}.")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, but is a "
                f"{type(executor).__name__}. For a Dask client, pass client.get_executor()."
            )
        check_flag("keywords", keywords)
        timeout = as_timeout(timeout)
        if (max_cost := math.inf if max_cost is None else as_number("max_cost", max_cost)) <= 0:
            raise ValueError(f"max_cost must be positive, but is {max_cost:g}.")
        goal = Goal.of(self._now, tolerance)
        with (
            nullcontext() if progress else working(None),
            tqdm(total=budget, unit="run", disable=not progress) as bar,
            Execution(
                campaign=self._campaign,
                simulator=simulator,
                budget=budget,
                max_cost=max_cost,
                batch_size=batch_size,
                runs_overlap=executor is not None and batch_size > 1,
                keywords=keywords,
                timeout=timeout,
                has_met_goal=goal.is_met,
                bar=bar,
            ) as execution,
        ):
            if executor is None:
                execution.one_by_one()
            else:
                ExecutorLoop(execution, executor).go()
        if goal.name and not execution.stopped_early and not goal.is_met():
            warnings.warn(goal.shortfall(len(self.X) + len(self.failed)), stacklevel=2)
        return self
