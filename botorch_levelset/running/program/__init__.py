"""A simulator that is a program on disk."""

from botorch_levelset.running.program.program import Program

__all__ = ["Program"]
