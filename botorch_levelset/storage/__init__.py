"""Runs and settings, in memory or in a file."""
