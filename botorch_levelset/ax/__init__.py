"""Level sets and emulation inside Ax.

Importing this module registers the package's models and criteria with Ax, so import it before you
load a saved client too.
"""

from importlib.util import find_spec

if find_spec("ax") is None:
    raise ImportError('botorch_levelset.ax needs Ax: pip install "botorch-levelset[ax]".')

from botorch_levelset.ax.client_level_set import best, level_set
from botorch_levelset.ax.modular import register
from botorch_levelset.ax.strategy import generation_strategy

__all__ = ["best", "generation_strategy", "level_set", "register"]
