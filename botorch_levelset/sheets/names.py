"""Which column of a header has which name. A near match is never taken for one."""

import re
from collections.abc import Collection, Sequence
from difflib import SequenceMatcher
from typing import Any

from botorch_levelset.utils.text import key_of

BRACKETS = re.compile(r"(.*?)\s*[(\[]((?:[^()\[\]]|\([^()]*\))*)[)\]]")
EXPONENT = re.compile(r"^1(?= ?/)|(?<=[^\W\d])(\^|\*\*)?[-\u2212]?\d")
UNIT = re.compile(
    r"[gmkhdc\u03bcunpf]?([mgslkntjwvahfdc\u03c9]|pa|bar|hz|mol|ohm|ev|wh|ah|va|nm|rad|cal|eur|usd)"
    r"|min|sec|hrs?|yr?|wk|mo|in|ft|mi|lbf?|oz|gal|[pk]si|atm|torr|rpm|[mk]ph|pp[mb]|deg[cf]?|db[am]?"
    r"|hp|[kmgt]b|gbp|chf|jpy|cny|pct|percent|per|wt|vol|count|fraction|people|feet|euro|kelvin"
    r"|celsius|second|minute|hour|day|week|month|year|met(er|re)|inch"
    r"|(mm|cm|in)(hg|h2o)|psi[ag]|bar[ag]|sccm|slm|cfm|gpm|rev|cc|å|lux|lx|lm|[mk]?(gy|sv|bq)|a?u"
    r"|bbl|btu|ton|tonne|ha|acre|kts?|aud|cad|nzd|sek|nok|dkk|inr|brl|\w{2,}[^siu]s"
)
"""A symbol, a unit's name, or a plural such as ``patients``."""
OTHER_QUANTITY = re.compile(
    r"±|\+/?-|[x\u00d7] ?10"
    r"|\b(log\w*|ln|lg|sqrt|sd|se|sem|std\w*|var|variance|cv|err|errors?|residuals?|bias|previous"
    r"|squares?d?|(ten|hundred|thousand|million|billion)(th)?s)\b"
)
STATISTIC = re.compile(rf"\b(min|max|mean|avg|average|median|total)\b|{OTHER_QUANTITY.pattern}")


def letters(column: int) -> str:
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _typed(title: str) -> str:
    """NumPy puts a # before its header, and R turns a space in a name into a point."""
    return re.sub(
        r"^# ?(?=.)|(?<=[^\W\d])(\.)(?=[^\W\d])", lambda m: " " * bool(m[1]), key_of(title)
    )


def _without_unit(title: str) -> str | None:
    if not (parts := BRACKETS.fullmatch(_typed(title[:300]))) or OTHER_QUANTITY.search(parts[2]):
        return None
    words = re.findall(r"\w+", EXPONENT.sub("", parts[2]))
    return parts[1] if all(map(UNIT.fullmatch, words)) else None


def places_of(header: Sequence[Any], names: Collection[str]) -> dict[str, list[int]]:
    """Return the columns that have each name: exactly, or as people type it, or before a unit."""
    places: dict[str, list[int]] = {}
    left = {k: str(cell) for k, cell in enumerate(header) if cell != ""}
    for of_title, of_name in ((str, str), (_typed, _typed), (_without_unit, _typed)):
        keys = {k: of_title(title) for k, title in left.items()}
        for name in (name for name in names if name not in places):
            if found := [k for k in left if keys[k] == of_name(name)]:
                places[name] = found
                left = {k: title for k, title in left.items() if k not in found}
    for name, found in places.items():  # One that is left over may be the column that was meant.
        has_unit = _typed(str(header[found[0]])) != _typed(name)
        found += [
            k
            for k, title in left.items()
            if _typed(title) == _typed(name)
            or (has_unit and _mentions(title, name) and STATISTIC.search(key_of(title)))
        ]
    return places


def resembles(title: Any, name: str) -> bool:
    key = key_of(str(title)[:300])
    wanted = key_of(name)
    is_within = _mentions(key, name) or (len(wanted) > 2 and wanted in key)
    return is_within or SequenceMatcher(None, key, wanted).ratio() >= 0.75


def _mentions(title: str, name: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(key_of(name))}(?!\w)", key_of(title)))
