"""What a study says about its model."""

from dataclasses import dataclass
from typing import Self

from botorch.models.model import Model

from botorch_levelset.models import AutoGP


@dataclass(frozen=True)
class Choice:
    """The kind of model that a study uses, and why. Print it for a sentence."""

    kind: str
    reason: str
    runs: int = 0  # how many runs all the candidates were last compared on

    @classmethod
    def of(cls, model: Model, name: str) -> Self:
        if not isinstance(model, AutoGP):
            return cls(name, "the study's settings call for it.")
        best = {name: column[0] for name, column in model.candidates.items()}
        reason = (
            f"the best at predicting runs that it has not seen, with the {best['link']!r} link "
            f"and a {best['kernel']} kernel ({best['weight']:.0%} of the weight)."
        )
        return cls(model.noise_kind, reason, int(model.screened_at))

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"
