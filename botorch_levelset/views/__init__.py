"""Summaries of a simulator over what its user cannot control, as beliefs about a design."""
