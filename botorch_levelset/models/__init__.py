"""BoTorch models: data, a prior and an inference method make a belief."""

from botorch_levelset.models.fitting import LogEvidence
from botorch_levelset.models.kriging import KrigingGP
from botorch_levelset.models.student_t import StudentTGP

__all__ = ["KrigingGP", "LogEvidence", "StudentTGP"]
