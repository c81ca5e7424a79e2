"""The model that a study's settings name, built for its runs."""

import warnings
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_levelset import tuning
from botorch_levelset.auto.outputs import check_repeatable
from botorch_levelset.belief import belief_of
from botorch_levelset.belief.labels import are_labels
from botorch_levelset.inference.replicates import Replicates
from botorch_levelset.level_set.part import Part
from botorch_levelset.models.auto import AutoGP
from botorch_levelset.models.multi_fidelity import MultiFidelityGP
from botorch_levelset.models.vecchia import VecchiaGP
from botorch_levelset.policy.registry import MODELS, Spec, model_spec
from botorch_levelset.policy.settings import Settings
from botorch_levelset.storage.results import Results
from botorch_levelset.utils.autograd import outside_inference_mode
from botorch_levelset.utils.checks import MAX_SITES, check_row_count, check_site_count
from botorch_levelset.utils.traits import Trait


class ModelBuilder:
    """Builds unfitted models for one part of a target, and refuses runs that they cannot take."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.spec = model_spec(settings.model, settings.replicates, settings.gradients)
        if settings.sources is not None and settings.model == "auto":
            self.spec = Spec(MultiFidelityGP)

    def knows_noise(self, results: Results) -> bool:
        """Whether a model of these runs takes their standard errors as its noise."""
        is_used = self.spec.takes("train_Yvar") and not self._settings.deterministic
        return is_used and results.Yvar is not None

    @outside_inference_mode
    def build(self, results: Results) -> Model:
        """Return an unfitted model, with whichever of the study's settings it takes."""
        settings = self._settings
        spec = self._spec_for(len(results.sites))
        offers: dict[str, Any] = {
            "train_grad": results.grad,
            "train_Yvar": 0 * results.Y if settings.deterministic else results.Yvar,
            "threshold": self.label_cut(results.Y),
        }
        if spec.is_ours:
            # Chosen runs make labels nearly separable, and Laplace's width would then draw the
            # design to places where the answer is long known.
            offers |= {"inference": "ep", "above": all(settings.target.ties)}
            if settings.target.is_about_the_mean:
                offers["replicates"] = settings.first_replicates
        else:  # A default of the user's own is a choice, like an argument that is bound.
            offers = {name: offers[name] for name in offers if spec.leaves_open(name)}
        by_column = settings.gradients or spec.takes("directions") or "covar_module" in spec.options
        offers |= {
            "input_transform": settings.space.input_transform(results.sites, by_column),
            "seed": settings.seed,
        }
        if settings.sources is not None and spec.is_ours:
            offers |= {"fidelity": settings.sources.column, "answer": settings.sources.code}
        if spec.has(Trait.JUDGED_ON_THE_QUESTION):
            offers |= {
                "threshold": settings.threshold,
                "deterministic": settings.deterministic,
                "discrete": settings.space.switches,
            }
            if not settings.target.is_about_the_mean:
                free = settings.space.dim - len(settings.designs.fixed)
                least = min(
                    (tuning.QUANTILE_RUNS_PER_LENGTHSCALE / len(results)) ** (1 / free), 0.25
                )
                offers |= {"threshold": None, "min_lengthscale": least}
        with spec.repeatably(0, results.X.device):
            return spec.build(results.X, results.Y, **offers)

    def _spec_for(self, sites: int) -> Spec:
        is_default = self._settings.model == "auto" and self.spec.kind is AutoGP
        return Spec(VecchiaGP) if is_default and sites > tuning.VECCHIA_FROM else self.spec

    def label_cut(self, Y: Tensor) -> float | None:
        """Return the level at which a classifier should cut the outputs, unless they are labels."""
        threshold = self._settings.threshold
        labels = threshold is not None and 0 <= threshold < 1 and are_labels(Y)
        return None if labels else threshold

    def check_outputs(self, Y: Tensor) -> None:
        """Refuse outputs that the model's likelihood rules out, before they are recorded."""
        if (check := getattr(self.spec.kind, "check_outputs", None)) is not None:
            Spec(check).build("Y", Y, **self.spec.options)

    def check_results(self, results: Results) -> None:
        """Refuse settings that the runs so far rule out."""
        self.check_outputs(results.Y)
        if self._settings.deterministic:
            check_repeatable("the results", results.Y[:, 0], results.groups)
        if self.spec.kind in MODELS.values():
            with warnings.catch_warnings(action="ignore"):
                self.build(results)

    def check_size(self, X: Tensor, more: Tensor) -> None:
        """Refuse more runs than the model can hold, before any time goes into reading them."""
        check_row_count(len(X) + len(more))
        if len(X) + len(more) > MAX_SITES:
            sites = len(Replicates.find(torch.cat([X, more])))
            check_site_count(sites, getattr(self._spec_for(sites).kind, "most_sites", sites))

    def trial_model(self, X: Tensor) -> Model | None:
        """Build one of this package's models on made-up labels, to refuse bad options early."""
        if self.spec.kind not in MODELS.values():
            return None
        grad = 0 * X if self._settings.gradients else None
        model = self.build(Results(X, torch.ones_like(X[:, :1]), grad))
        if {"guess", "lapse"} & self.spec.options.keys():  # They rule some thresholds out.
            Part.of(belief_of(model), self._settings.target)
        return model
