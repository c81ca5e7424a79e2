"""Doing a study's runs: functions and programs, here or on an executor."""
