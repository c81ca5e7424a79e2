"""The command ``levelset``. It loads PyTorch only once it has something to compute."""

from botorch_levelset.cli.commands import main

__all__ = ["main"]
