"""What models and criteria declare to a study, beyond the names of their arguments."""

from enum import Flag, auto


class Trait(Flag):
    """Set a class's ``traits`` to some of these. A subclass with its own ``__init__`` has none
    until it says so, as its arguments may mean something else."""

    NONE = 0

    # Models.
    NEEDS_REPLICATES = auto()
    SAMPLES_HYPERPARAMETERS = auto()
    JUDGED_ON_THE_QUESTION = auto()
    """It takes the study's threshold whatever the outputs, and what is known of the inputs."""

    # Criteria.
    EVEN_WEIGHTS = auto()
    """It ignores the inputs' distribution, and suits only some models."""
    BOX_ONLY = auto()
    """It integrates over a plain box. In any other space a study uses `IMSE` in its place."""
    AVERAGES_NEAR_CONTOUR = auto()
    AVERAGES_EVERYWHERE = auto()
