"""The settings that make a study one about designs: uncontrolled inputs, and an objective."""

from collections.abc import Mapping
from typing import Any

from botorch_levelset.space import Space
from botorch_levelset.targets import Target
from botorch_levelset.targets.objective import Objective
from botorch_levelset.targets.question import Question, is_about_designs, reach_for
from botorch_levelset.views.spaces import design_space, run_space, uncontrolled_in
from botorch_levelset.views.uncontrolled import KINDS, check_bounded, variations_of

CRITERIA = "auto", "SUR", "ICU", "IMSE"


def spaces_and_target(
    space: Space, is_for_runs: bool, given: dict[str, Any]
) -> tuple[Space, Space, Target]:
    """Return the spaces of runs and of designs, and the target as it applies to those.

    ``space`` is that of designs, unless it ``is_for_runs``. The variations in ``given`` are put in
    their standard form.
    """
    asked: Target = given["target"]
    variations = {kind: variations_of(kind, given[kind]) for kind in KINDS}
    given |= {kind: each or None for kind, each in variations.items()}
    varies = any(variations.values())
    goals = given["minimize"], given["maximize"]
    if not varies and goals == (None, None) and not is_about_designs(asked):
        return space, space, asked
    _check_the_rest(given, varies)
    runs = designs = space
    if not varies:
        uncontrolled = uncontrolled_in(space.names, variations, reach=0.0)
    elif is_for_runs:
        designs, uncontrolled = design_space(space, variations, reach_for(asked))
    else:
        runs, uncontrolled = run_space(space, variations, reach_for(asked))
    if any(part.summary.is_worst_case for part in asked.parts):
        check_bounded(uncontrolled, runs.names)
    known = asked.outputs if asked.is_set else ()
    objective = Objective.of(*goals, designs, variations["environment"], known)
    if objective is not None and not asked.is_set and not objective.outputs:
        raise ValueError(
            f"{objective.text!r} has only inputs and there is no target, so no run could tell "
            "anything. Give a target that the design must meet."
        )
    return runs, designs, Question(asked, uncontrolled, objective, given["seed"])


def _check_the_rest(given: Mapping[str, Any], varies: bool) -> None:
    """Refuse the settings that do not go with such a question."""
    what = "uncontrolled inputs" if varies else "a best design or a probability of several limits"
    ways_out = {
        "distribution": "Put the inputs that you cannot choose into the environment",
        "gamma": "Leave it out",
        "candidates": "List each input's values in its bounds" if varies else None,
    }
    for name, way in ways_out.items():
        if way and given[name] is not None:
            raise ValueError(f"{name} does not go with {what}. {way}.")
    if given["gradients"] or not isinstance(given["replicates"], int):
        raise ValueError(
            f"Gradients and ASK do not go with {what}. Leave them out. A fixed number of "
            "replicates will do."
        )
    is_set = given["target"].is_set
    allowed = CRITERIA[:3] if is_set else CRITERIA[::3] if varies else CRITERIA[:1]
    if given["criterion"] not in allowed:
        raise ValueError(
            f"With {what}, criterion must be one of {list(allowed)}, but is {given['criterion']!r}."
        )
