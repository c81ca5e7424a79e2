"""Times and memory, as ratios to peers and to earlier releases."""
