"""Kernels, and what the criteria need to know about them."""
