"""A study's runs and settings as they change, for any number of processes."""
