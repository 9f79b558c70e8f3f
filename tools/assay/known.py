"""Known-failure files: a glob on each line, then # and the reason."""

from dataclasses import dataclass

from . import globs, text
from .errors import NoVerdict


@dataclass(frozen=True)
class Entry:
    glob: str
    reason: str
    place: str


def read(name: str) -> list[Entry]:
    entries = []
    for number, line in enumerate(text.read_lines(name), 1):
        glob, _, reason = (part.strip() for part in line.partition("#"))
        if not glob:
            continue
        if not globs.GLOB.fullmatch(glob):
            raise NoVerdict(f"{name}:{number}: {glob[:80]!r} is not a glob of test names; "
                            "a line is 'GLOB # reason'")
        entries.append(Entry(glob, reason, f"{name}:{number}"))
    return entries
