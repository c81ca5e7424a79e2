"""A study's models and planner, behind the interface of an Ax generator."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import SearchSpaceExhausted
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch.botorch_modular.surrogate import Surrogate as AxSurrogate
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.generators.torch_base import TorchGenResults, TorchOptConfig
from botorch.exceptions import InputDataWarning
from botorch.models.model import Model
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor
from torch.nn.functional import pad

from botorch_levelset.ax.modular import known_noise
from botorch_levelset.ax.options import Options
from botorch_levelset.ax.predictions import predict
from botorch_levelset.models import KrigingGP
from botorch_levelset.policy.failures import Failures
from botorch_levelset.policy.planner import Planner
from botorch_levelset.policy.settings import Settings
from botorch_levelset.policy.surrogate import Fit, Surrogate
from botorch_levelset.policy.surrogates import Surrogates
from botorch_levelset.search.candidates import CandidatesExhaustedError
from botorch_levelset.space import Space
from botorch_levelset.storage.results import Results
from botorch_levelset.targets import OUTPUT, Target

SMALL_SPREAD = 1e-6
"""Ax saves ten decimal places, which leaves a metric of this spread four digits."""


class _Fitted(AxSurrogate):
    """Holds finished models where Ax's analyses look for them."""

    predict = predict

    def __init__(
        self,
        models: Mapping[str, Model],
        datasets: Sequence[SupervisedDataset],
        digest: SearchSpaceDigest,
    ) -> None:
        super().__init__(SurrogateSpec([ModelConfig(KrigingGP)], allow_batched_models=False))
        self._models = models
        self.fit(datasets, digest)

    def _construct_model(self, dataset: SupervisedDataset, *_: Any, **__: Any) -> Model:
        return self._models[dataset.outcome_names[0]]


def _stacked(each: Sequence[Results], target: Target) -> Results:
    """Return the metrics' results as those of runs that have one output each."""
    if target.modelled == (target,):
        return each[0]

    def table(columns: Sequence[Tensor]) -> Tensor:
        last = len(columns) - 1
        return torch.cat([pad(y, (k, last - k), value=torch.nan) for k, y in enumerate(columns)])

    variances = [own.Y * torch.nan if own.Yvar is None else own.Yvar for own in each]
    return Results(
        torch.cat([own.X for own in each]), table([own.Y for own in each]), Yvar=table(variances)
    )


class LevelSetGenerator(BoTorchGenerator):
    """Models every metric, and chooses trials for those of the target."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        # The flag only keeps Ax from a plain GP's leave-one-out formulas. No fold is refitted.
        super().__init__(refit_on_cv=True)
        self.options = Options(**options or {})
        self._keepers: dict[tuple[str, str], Surrogates] = {}  # by metric, and by the question
        self._fits: dict[str, tuple[Surrogate, Results, Fit]] = {}

    def fit(
        self,
        datasets: Sequence[SupervisedDataset],
        search_space_digest: SearchSpaceDigest,
        candidate_metadata: Any = None,
        *,
        space: Space,
        signatures: Mapping[str, str],  # Ax's names for the data of the studied metrics
    ) -> None:
        self.signatures = signatures
        self.settings = self.options.settings(space)
        target = self.settings.target
        by_name = {each.outcome_names[0]: each for each in datasets}
        names = {k: signatures.get(k) or next(iter(signatures.values())) for k in target.outputs}
        self.surrogates, self.results, self._fits = self._fitted(self.settings, names, by_name)
        others = Options(model="KrigingGP").settings(space)
        for name in by_name.keys() - self._fits.keys():
            self._fits |= self._fitted(others, {OUTPUT: name}, by_name)[-1]
        for name in names.values():
            if 0 < by_name[name].Y.max() - by_name[name].Y.min() < SMALL_SPREAD:
                warnings.warn(
                    f"Ax saves only ten decimal places, and {name!r} varies by under "
                    f"{SMALL_SPREAD:g}. Report it in smaller units before you save the client.",
                    InputDataWarning,
                    stacklevel=2,
                )
        models = {name: fit.model for name, (*_, fit) in self._fits.items()}
        self._surrogate = _Fitted(models, datasets, search_space_digest)

    def _fitted(
        self, settings: Settings, names: Mapping[str, str], data: Mapping[str, SupervisedDataset]
    ) -> tuple[Surrogates, Results, dict[str, tuple[Surrogate, Results, Fit]]]:
        """Fit a question's models, from the last fits. ``names`` has Ax's for each of its outputs.

        Returns:
            Their keepers, the results, and by Ax's name each metric's keeper, results and fit.
        """
        target = settings.target
        key = repr(names), repr((target, settings.space.parameters))
        surrogates = self._keepers.setdefault(key, Surrogates(settings))
        means = {part.output for part in target.modelled if part.is_about_the_mean}
        each = []
        for output, name in names.items():
            Yvar = known_noise(data[name], surrogates.spec) if output in means else None
            each.append(Results(data[name].X, data[name].Y, Yvar=Yvar))
        results = _stacked(each, target)
        fits = zip(
            surrogates.each, results.by_model(target), surrogates.refit(results), strict=True
        )
        metrics = (names[part.output] for part in target.modelled)
        return surrogates, results, dict(zip(metrics, fits, strict=True))

    def gen(
        self, n: int, search_space_digest: SearchSpaceDigest, torch_opt_config: TorchOptConfig
    ) -> TorchGenResults:
        given = torch_opt_config.model_gen_options
        planner = Planner(self.options.settings(given["space"]), self.surrogates)
        planner.restore_steps({})  # Ax has no place for their state.
        failures = Failures(planner.settings, self.results, given["failed"], given["lacking"])
        try:
            X = planner.propose(n, given["pending"], failures, torch_opt_config.fixed_features).X
        except CandidatesExhaustedError as error:
            raise SearchSpaceExhausted(
                "Every arm has been tried, and no result shows noise that a repeat would average "
                "out. Read the answer, or attach a repeat yourself."
            ) from error
        return TorchGenResults(points=X, weights=torch.ones_like(X[:, 0]))

    def cross_validate(
        self,
        datasets: Sequence[SupervisedDataset],
        X_test: Tensor,
        search_space_digest: SearchSpaceDigest,
        use_posterior_predictive: bool = False,
    ) -> tuple[Tensor, Tensor]:
        models = {}
        for dataset in datasets:
            surrogate, whole, fit = self._fits[name := dataset.outcome_names[0]]
            fold = Results(dataset.X, dataset.Y, Yvar=None if whole.Yvar is None else dataset.Yvar)
            # The fold keeps the stand-ins that the fit has for infinite results.
            fold = replace(fold, Y=fold.Y.clamp(whole.Y.min(), whole.Y.max()))
            models[name] = surrogate.rebuilt(fit.model, fold)
        fitted = _Fitted(models, datasets, search_space_digest)
        return predict(fitted, X_test, use_posterior_predictive)
