"""Every random stream descends from one seed, through NumPy's `SeedSequence`."""

from numpy.random import SeedSequence


def child(seed: int, purpose: str, index: int = 0) -> int:
    """Return the seed of an independent stream. It has 31 bits, which any program accepts."""
    sequence = SeedSequence(seed, spawn_key=(*purpose.encode(), index))
    return int(sequence.generate_state(1)[0]) >> 1
