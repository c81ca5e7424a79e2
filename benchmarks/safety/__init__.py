"""Kills, interruptions and broken formulas, and whether anything is lost or missed."""
