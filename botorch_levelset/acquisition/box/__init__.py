"""Integrals of the variance over a box, in closed form or by sines."""
