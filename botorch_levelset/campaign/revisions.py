"""Settings over time: read from a storage, compared with a program's, and revised."""

import reprlib
import secrets
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from botorch_levelset.integration.laws import Law
from botorch_levelset.policy.settings import DEFAULTS, Settings
from botorch_levelset.space import Range, Space
from botorch_levelset.space.fidelity import Sources
from botorch_levelset.space.tables import columns_of
from botorch_levelset.space.uncertain import has_laws
from botorch_levelset.storage import codec
from botorch_levelset.storage.base import DamagedError
from botorch_levelset.storage.ledger import Ledger
from botorch_levelset.targets import Surface, Threshold, target_of
from botorch_levelset.utils.checks import check_bounds
from botorch_levelset.views.uncontrolled import KINDS

Arguments = dict[str, Any]
Device = torch.device | str | None

LEFT_OPEN = "seed", "initial_runs", "deterministic"
"""Where a program says None for these, a stored study has the say."""

short = reprlib.Repr()
short.maxother = short.maxdict = short.maxstring = 200


def stored_arguments(ledger: Ledger, index: int, device: Device) -> Arguments:
    try:
        arguments = dict(codec.loads(ledger.revisions[index].arguments, device or "cpu"))
        if unknown := arguments.keys() - DEFAULTS.keys():
            raise ValueError(f"There is no setting {short.repr(unknown.pop())}.")
    except codec.ERRORS as error:
        raise DamagedError.of(ledger.storage, f"Its settings cannot be read: {error}") from error
    return {**DEFAULTS, **arguments}


def stored_settings(ledger: Ledger, device: Device, own: Mapping[str, Any]) -> Settings:
    """Return the latest settings, with those of the user's ``own`` objects that they name."""
    arguments = stored_arguments(ledger, -1, device)
    for name in own:
        if codec.foreign_parts(arguments[name]):
            arguments[name] = _restored(arguments[name], own[name])
    try:
        return Settings.of(arguments, device)
    except codec.ERRORS as error:
        raise DamagedError.of(ledger.storage, f"Its settings are not valid: {error}") from error


def _restored(stored: Any, own: Any) -> Any:
    if codec.dumps(stored) == codec.dumps(own):
        return own
    if not isinstance(stored, list) or not isinstance(own, list):
        return stored
    texts = [codec.dumps(each) for each in own]
    return [
        own[texts.index(t)] if texts.count(t := codec.dumps(each)) == 1 else each for each in stored
    ]


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    texts = {name: (codec.dumps(old[name]), codec.dumps(new[name])) for name in DEFAULTS}
    names = [name for name, (before, after) in texts.items() if before != after]
    with_laws = "distribution", *KINDS
    return [k for k in names if not (k in with_laws and _have_equal_laws(old[k], new[k]))]


def _have_equal_laws(old: Any, new: Any) -> bool:
    """Whether the laws agree, but for last digits that may differ between machines."""
    if not (has_laws(old) and has_laws(new) and list(old) == list(new)):
        return False
    pairs = zip(old.values(), new.values(), strict=True)
    return all(a.is_close_to(b) if type(a) is type(b) is Law else a == b for a, b in pairs)


def fresh_settings(given: Arguments, device: Device) -> Settings:
    seed = secrets.randbits(31) if given["seed"] is None else given["seed"]
    return Settings.of(given | {"seed": seed}, device)


def reopened(ledger: Ledger, given: Arguments, device: Device) -> Settings:
    """Return a stored study's settings, if the program's are those that it has or once had."""
    device = device or getattr(given["bounds"], "device", None)
    refusal = None
    for index in reversed(range(len(ledger.revisions))):
        stored = stored_arguments(ledger, index, device)
        left_open = {name: stored[name] for name in LEFT_OPEN if given[name] is None}
        try:
            settings = Settings.of(given | left_open, device)
        except codec.ERRORS:
            stored_settings(ledger, device, {})  # The file may be at fault.
            if refusal is None:
                raise
            continue
        arguments = settings.arguments()
        if names := differences(stored, arguments):
            refusal = refusal or ValueError(
                f"The study in {str(ledger.storage)!r} has {names[0]} = "
                f"{short.repr(stored[names[0]])}, not {short.repr(arguments[names[0]])}. Keep the "
                "stored value, change it with Study.load(path).revise(...), or use a new path."
                + " The order of the inputs counts."
                * (names[0] == "bounds")
            )
        elif refusal is None:
            return settings
        else:
            message = "The study has been revised since it had these settings, and keeps the new."
            warnings.warn(message, stacklevel=4)
            return stored_settings(ledger, device, arguments)
    assert refusal is not None
    raise refusal


def revised(settings: Settings, changes: Arguments) -> Settings:
    """Return the settings with these changes. ``bounds`` may name only some of the inputs."""
    space = settings.designs
    target = settings.asked
    if unknown := [name for name in changes if name not in DEFAULTS or name == "gradients"]:
        known = ", ".join(name for name in DEFAULTS if name != "gradients")
        raise TypeError(f"A study cannot revise {unknown[0]!r}. It can revise {known}.")
    arguments = settings.arguments() | changes
    if has_laws(settings.distribution) and has_laws(changes.get("distribution")):
        arguments["distribution"] = settings.distribution | changes["distribution"]
    for kind in KINDS:  # Like the bounds, these need name only the inputs that change.
        if isinstance(changes.get(kind), Mapping):
            merged = {**(getattr(settings, kind) or {}), **changes[kind]}
            arguments[kind] = {name: each for name, each in merged.items() if each is not None}
    for one, other in (("minimize", "maximize"), ("maximize", "minimize")):
        if changes.get(one) is not None and other not in changes:
            arguments[other] = None
    if changes.get("target") is not None:
        arguments |= {name: changes.get(name, DEFAULTS[name]) for name in ("threshold", "above")}
    elif changes.keys() & {"threshold", "above"} and arguments["target"] is not None:
        if len(target.outputs) > 1 and not target.is_set:
            raise ValueError(f"The study is about {target}. Name one in target, with its limit.")
        if target.is_joint:
            raise ValueError(f"The target is the set {target}, not one threshold. Revise that.")
        if type(target) not in (Surface, Threshold) and "threshold" not in changes:
            raise ValueError(f"The target is {target}, which has no side to change. Revise that.")
        plain: Arguments = {"threshold": target.threshold, "above": target.above} | changes
        question: Any = target_of(None, plain["threshold"], plain["above"])
        question = replace(question, output=target.output)
        if question.is_set and isinstance(target, Threshold):
            question = replace(question, strict=target.strict)
        arguments |= {"target": question, "threshold": None, "above": True}
    if arguments["seed"] is None:
        arguments["seed"] = settings.seed
    if "bounds" in changes:
        arguments["bounds"] = _merged(settings, changes["bounds"])
    if settings.unbounded and columns_of(arguments["distribution"]) is None:
        given = arguments["bounds"]
        arguments["bounds"] = {name: given[name] or space.inputs[name] for name in space.names}
    if arguments["distribution"] is None and "correlation" not in changes:
        arguments["correlation"] = None
    new = Settings.of(arguments, space.bounds.device)
    if new.space.names != (names := settings.space.names):
        raise ValueError(f"The inputs must stay {list(names)}, but {new.space.names} follow.")
    recoded = (
        p.labels != q.labels
        for p, q in zip(settings.space.parameters, new.space.parameters, strict=True)
    )
    if "candidates" not in changes and arguments["candidates"] is not None and any(recoded):
        raise ValueError("The categories' codes have changed, so pass the candidates again too.")
    return new


def _merged(settings: Settings, bounds: Any) -> Any:
    """Return bounds for all the inputs. A tensor changes limits, and keeps names and kinds."""
    space = settings.designs
    if not isinstance(bounds, Mapping):
        check_bounds(bounds, space.bounds, may_be_equal=True)
        limits = zip(space.inputs.items(), bounds.T.tolist(), strict=True)
        bounds = {
            name: replace(each, lower=low, upper=high) if isinstance(each, Range) else (low, high)
            for (name, each), (low, high) in limits
            if (low, high) != each.limits
        }
    if both := [name for name in bounds if name in (settings.environment or ())]:
        raise ValueError(f"{both[0]!r} is in the environment, so revise that and not the bounds.")
    if unknown := [name for name in bounds if name not in space.names]:
        raise ValueError(
            f"The runs so far have no input {unknown[0]!r}, only {list(space.names)}. For a new "
            "input, start a study with it, and tell that these runs with its value."
        )
    unbounded = [
        k for k in space.names if bounds.get(k, k not in settings.unbounded or None) is None
    ]
    given = {name: each for name, each in bounds.items() if each is not None}
    if settings.sources is not None or Sources.among(given):
        before = settings.arguments()["bounds"]
        return {**(before if isinstance(before, Mapping) else space.inputs), **bounds}
    merged = Space.of(space.inputs | given, device=space.bounds.device)
    if merged.is_plain and not settings.unbounded and not unbounded:
        return merged.bounds.to(space.bounds)
    return merged.inputs | dict.fromkeys(unbounded)
