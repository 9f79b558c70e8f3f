"""Known-failure files: a glob on each line, then # and the reason."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from . import globs, text
from .errors import NoVerdict
from .sieve import HOST_MESSAGE

# What a file gains when it is copied out of a terminal or a CI job's output.
_TERMINAL_HEADER = re.compile(r"=~=~=.* PuTTY log |Script (started|done) on |Welcome to minicom|"
                              r"OPTIONS: |Compiled on |Port /dev/|Press CTRL-A Z")
_PREFIXES = re.compile(r"(?:(?:\[[^\]#\d]*\d[^\]#]*\]|\d{4}-\d\d-\d\d\S*|\d\d:\d\d:\d\d\S*|"
                       r"[\w.-]+ +\|)(?:\s+|$))*")
_MOST_ENTRIES = 1_000_000


@dataclass(frozen=True, slots=True)
class Entry:
    glob: str
    reason: str
    place: str


def _entries(name: str) -> Iterator[Entry]:
    for number, line in enumerate(text.read_lines(name), 1):
        glob, _, reason = line.strip().partition("#")
        if not glob or _TERMINAL_HEADER.match(glob):
            continue
        if not (glob := _PREFIXES.sub("", glob, count=1).strip()):
            continue
        if globs.GLOB.fullmatch(glob):
            yield Entry(glob, reason.strip(), f"{name}:{number}")
        elif not HOST_MESSAGE.match(line):
            raise NoVerdict(f"{name}:{number}: {glob[:80]!r} is not a glob of test names; "
                            "a line is 'GLOB # reason'")


def read(name: str) -> list[Entry]:
    entries: list[Entry] = []
    for entry in _entries(name):
        if len(entries) == _MOST_ENTRIES:
            raise NoVerdict(f"{entry.place}: more than {_MOST_ENTRIES} entries, which is the limit")
        entries.append(entry)
    return entries
