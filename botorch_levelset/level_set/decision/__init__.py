"""From the set to a decision: the best design in it, and the largest box."""
