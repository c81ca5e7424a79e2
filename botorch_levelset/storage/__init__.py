"""Runs and settings, in memory or in a file."""

from botorch_levelset.storage.base import Log, Memory, Storage, StorageError
from botorch_levelset.storage.run import Estimate

__all__ = ["Estimate", "Log", "Memory", "Storage", "StorageError"]
