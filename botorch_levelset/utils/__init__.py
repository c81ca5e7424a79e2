"""Small helpers that know nothing of level sets."""
