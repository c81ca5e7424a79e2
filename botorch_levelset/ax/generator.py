"""A study's models and planner, behind the interface of an Ax generator."""

import warnings
from collections.abc import Mapping, Sequence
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

from botorch_levelset.ax.modular import known_noise
from botorch_levelset.ax.options import Options
from botorch_levelset.ax.predictions import predict
from botorch_levelset.models import KrigingGP
from botorch_levelset.policy.candidates import CandidatesExhaustedError
from botorch_levelset.policy.planner import Planner
from botorch_levelset.policy.surrogate import Fit, Surrogate
from botorch_levelset.space import Space
from botorch_levelset.storage.results import Results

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


class LevelSetGenerator(BoTorchGenerator):
    """Models every metric, and chooses trials for one of them."""

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        # The flag only keeps Ax from a plain GP's leave-one-out formulas. No fold is refitted.
        super().__init__(refit_on_cv=True)
        self.options = Options(**options or {})
        self._surrogates: dict[tuple[str, str], Surrogate] = {}
        self._fits: dict[str, tuple[Surrogate, Results, Fit]] = {}

    def fit(
        self,
        datasets: Sequence[SupervisedDataset],
        search_space_digest: SearchSpaceDigest,
        candidate_metadata: Any = None,
        *,
        space: Space,
        metric: str,
        signature: str,  # Ax's name for the metric's data
    ) -> None:
        self.metric, self.signature, self.settings = metric, signature, self.options.settings(space)
        others = Options(model="KrigingGP").settings(space)
        for dataset in datasets:
            name = dataset.outcome_names[0]
            fresh = Surrogate(self.settings if name == signature else others)
            surrogate = self._surrogates.setdefault((name, repr(space.parameters)), fresh)
            results = Results(dataset.X, dataset.Y, Yvar=known_noise(dataset, surrogate.spec))
            self._fits[name] = surrogate, results, surrogate.refit(results)
            if name == signature and 0 < results.Y.max() - results.Y.min() < SMALL_SPREAD:
                warnings.warn(
                    f"Ax saves only ten decimal places, and {name!r} varies by under "
                    f"{SMALL_SPREAD:g}. Report it in smaller units before you save the client.",
                    InputDataWarning,
                    stacklevel=2,
                )
        models = {name: fit.model for name, (*_, fit) in self._fits.items()}
        self._surrogate = _Fitted(models, datasets, search_space_digest)

    @property
    def model(self) -> Model:
        """The model of the studied metric."""
        return self._fits[self.signature][2].model

    def gen(
        self, n: int, search_space_digest: SearchSpaceDigest, torch_opt_config: TorchOptConfig
    ) -> TorchGenResults:
        given, results = torch_opt_config.model_gen_options, self._fits[self.signature][1]
        planner, held = (
            Planner(self.options.settings(given["space"])),
            torch_opt_config.fixed_features,
        )
        try:
            X = planner.propose_by(self.model, n, results, given["pending"], given["failed"], held)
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
            models[name] = surrogate.rebuilt(fit, fold)
        fitted = _Fitted(models, datasets, search_space_digest)
        return predict(fitted, X_test, use_posterior_predictive)
