"""BoTorch models: data, a prior and an inference method make a belief."""

from botorch_levelset.models.auto import AutoGP
from botorch_levelset.models.counts import BinomialGP, GammaGP, PoissonGP
from botorch_levelset.models.fitting import LogEvidence
from botorch_levelset.models.fully_bayesian import FullyBayesianGP
from botorch_levelset.models.heteroskedastic import HeteroskedasticGP
from botorch_levelset.models.kriging import KrigingGP
from botorch_levelset.models.monotone import MonotoneGP, MonotoneProbitGP
from botorch_levelset.models.multi_fidelity import MultiFidelityGP
from botorch_levelset.models.parts import paths  # noqa: F401
from botorch_levelset.models.probit import ProbitGP
from botorch_levelset.models.stochastic_kriging import StochasticKrigingGP
from botorch_levelset.models.student_t import StudentTGP
from botorch_levelset.models.student_t_process import StudentTProcess
from botorch_levelset.models.tailed import HurdleGammaGP, LognormalGP, SkewedGP
from botorch_levelset.models.vecchia import VecchiaGP

__all__ = [
    "AutoGP",
    "BinomialGP",
    "FullyBayesianGP",
    "GammaGP",
    "HeteroskedasticGP",
    "HurdleGammaGP",
    "KrigingGP",
    "LogEvidence",
    "LognormalGP",
    "MonotoneGP",
    "MonotoneProbitGP",
    "MultiFidelityGP",
    "PoissonGP",
    "ProbitGP",
    "SkewedGP",
    "StochasticKrigingGP",
    "StudentTGP",
    "StudentTProcess",
    "VecchiaGP",
]
