"""A study's answer, kept beside its file until a result or a setting changes.

The answer takes a fit, and PyTorch takes seconds to load. This module needs neither.
"""

import json
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from botorch_levelset.utils.files import write_whole
from botorch_levelset.utils.text import printable

Status = dict[str, Any]

COUNTED = "finished", "failed", "pending", "cancelled", "discarded"
TALLY = """SELECT status, COUNT(*), TOTAL(number), MAX(ended) FROM runs
    WHERE number IN (SELECT MAX(number) FROM runs GROUP BY id) GROUP BY status"""


def status(path: Path, compute: Callable[[], Status], is_stale: bool = False) -> Status:
    """Return the answer, with the runs counted as they are now."""
    kept = path.with_name(f".{path.name}.answer")
    key, counts = _state(path)
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        if key and not is_stale and (stored := json.loads(kept.read_bytes()))["key"] == key:
            as_text(answer := stored["answer"] | {"runs": counts})
            return answer
    answer = compute()
    now, counts = _state(path)
    # A result may have come in meanwhile, and a fit that broke down may work next time.
    if key and key == now and not answer["answer"].startswith("There is no answer to show"):
        with suppress(OSError):
            write_whole(kept, json.dumps({"key": key, "answer": answer}).encode())
    return answer | {"runs": counts or answer["runs"]}


def _state(path: Path) -> tuple[str | None, dict[str, int]]:
    """Return what the answer depends on and the numbers of runs, if the format is 2 or 3."""
    if not path.is_file():
        return None, {}
    with suppress(sqlite3.Error), closing(sqlite3.connect(path, timeout=0.5)) as link:
        link.execute("BEGIN")
        is_known = link.execute("PRAGMA user_version").fetchone() in ((2,), (3,))
        if (
            is_known
            and not link.execute("SELECT * FROM sqlite_master WHERE type = 'view'").fetchone()
        ):
            tally = {status: rest for status, *rest in link.execute(TALLY)}
            key = [
                link.execute("SELECT id FROM study").fetchall(),
                link.execute("SELECT number, time FROM settings").fetchall(),
                [tally.get(each) for each in ("finished", "failed")],
                Path(__file__).stat().st_mtime_ns,  # Another release may answer otherwise.
            ]
            return repr(key), {each: tally.get(each, [0])[0] for each in COUNTED}
    return None, {}


def as_text(answer: Status) -> str:
    counts = (f"{n} {status}" for status, n in answer["runs"].items() if n or status == "finished")
    lines = [answer["answer"], *answer["warnings"], "", f"Runs: {', '.join(counts)}"]
    return "\n".join(printable(line, keep="") for line in lines + answer["facts"])
