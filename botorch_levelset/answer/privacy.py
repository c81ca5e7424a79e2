"""What an answer or a report may say, as it is made to be sent on.

Programs and exceptions can say anything, such as a token. So only the study's own words are kept.
"""

import re

OWN_WORDS = re.compile(
    r"The (program|simulator's process)( ended with exit code \d+| took more than \S+ s"
    r"| (was ended|died,) by a signal: [\w /]+| died, with exit code \d+| cannot be started"
    r"| printed (nothing|more than \d+ MB)|'s last line (is no number|has two values)"
    r"|'s result file has two values| wrote no usable result file"
    r"| gave (no value|no number|two values|two units) for '[^']*')"
    r"|TimeoutError: The run took more than its timeout of \S+ s"
)
EXCEPTION = re.compile(r"[\w.]+(?=: )")
FOLDER = r"""[/\\]+[^\s/\\'"]+"""
START = r"(?<![\w.:/\\)\]<…])([A-Za-z]:|~|file:)?"
FOLDERS = re.compile(rf"{START}{FOLDER}({FOLDER}( \w[\w()-]*){{0,2}})*(?=[/\\]+[\w.])")
"""All of an absolute path but its last part. A folder's name may have a few words."""


def cause_of(reason: str) -> str:
    """Return why a run has failed, without anything that it printed or put in an exception."""
    if found := OWN_WORDS.match(reason):
        return f"{found[0]}."
    if found := EXCEPTION.match(reason):
        return found[0]
    return reason.partition("\n")[0]


def without_paths(text: str) -> str:
    """Shorten each absolute path to its last part."""
    return FOLDERS.sub("…", text)
