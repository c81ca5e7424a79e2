"""`AutoGP`: a weighted mixture of candidate models."""

from botorch_levelset.models.auto.model import AutoGP

__all__ = ["AutoGP"]
