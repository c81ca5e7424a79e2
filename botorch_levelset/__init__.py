"""Level-set estimation and emulation of noisy simulators, for BoTorch.

Each name is imported when it is first used, as BoTorch's are.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from botorch_levelset.belief import Belief, belief_of
    from botorch_levelset.belief.leave_one_out import LeaveOneOut
    from botorch_levelset.level_set import (
        LevelSet,
        MisfitWarning,
        Region,
        UnresolvedWarning,
        Volume,
    )
    from botorch_levelset.level_set.decision.best import Best
    from botorch_levelset.models.fitting import fit_model
    from botorch_levelset.readout.base import leave_one_out
    from botorch_levelset.search.batch import optimize_batch
    from botorch_levelset.study import (
        ASK,
        Categorical,
        Estimate,
        Fidelity,
        Program,
        Range,
        StorageError,
        Study,
        maximin_latin_hypercube,
    )
    from botorch_levelset.targets.view import View

__all__ = [
    "ASK",
    "Belief",
    "Best",
    "Categorical",
    "Estimate",
    "Fidelity",
    "LeaveOneOut",
    "LevelSet",
    "MisfitWarning",
    "Program",
    "Range",
    "Region",
    "StorageError",
    "Study",
    "UnresolvedWarning",
    "View",
    "Volume",
    "belief_of",
    "fit_model",
    "leave_one_out",
    "maximin_latin_hypercube",
    "optimize_batch",
]

_HOMES = {
    "policy.designs": "maximin_latin_hypercube",
    "search.batch": "optimize_batch",
    "belief": "Belief belief_of",
    "belief.leave_one_out": "LeaveOneOut",
    "level_set": "LevelSet MisfitWarning Region UnresolvedWarning Volume",
    "level_set.decision.best": "Best",
    "models.fitting": "fit_model",
    "targets.view": "View",
    "readout.base": "leave_one_out",
    "study": "ASK Categorical Estimate Fidelity Program Range StorageError Study",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return globals().setdefault(name, getattr(import_module(f"{__name__}.{home}"), name))
    if name.isidentifier() and find_spec(f"{__name__}.{name}") is not None:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "acquisition", "kernels", "models"])
