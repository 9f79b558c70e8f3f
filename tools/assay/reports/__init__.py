"""The files that grading writes beside its verdict (docs/ci.md)."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence

from .. import files
from ..errors import NoVerdict
from . import as_json, junit, known_failures, page
from .common import Report

STANDARD_OUTPUT = "-"
# By the name of the flag, with _ for -.
WRITERS: dict[str, Callable[[Report], Iterator[str]]] = {
    "junit": junit.write, "json": as_json.write, "html": page.write,
    "write_expect": known_failures.write}


class Outputs:
    """The reports that were asked for. A bad name is refused now, and not after a long run."""

    def __init__(self, flags: Mapping[str, str | None], other_files: Sequence[str | None]) -> None:
        self._names = {kind: name for kind in WRITERS if (name := flags[kind]) is not None}
        if list(self._names.values()).count(STANDARD_OUTPUT) > 1:
            raise NoVerdict("only one report can go to standard output")
        taken = [name for name in other_files if name and name != STANDARD_OUTPUT]
        for kind, name in self._names.items():
            if name == STANDARD_OUTPUT:
                continue
            files.insist_on_writable(name)
            if name != os.devnull and any(files.are_same(name, other) for other in taken):
                raise NoVerdict(f"--{kind.replace('_', '-')} would overwrite {name}, which this "
                                "command also uses; name another file")
            taken.append(name)

    def __bool__(self) -> bool:
        return bool(self._names)

    @property
    def take_standard_output(self) -> bool:
        return STANDARD_OUTPUT in self._names.values()

    def write(self, report: Report) -> None:
        for kind, name in self._names.items():
            if report.error and kind == "write_expect":
                continue
            if name == STANDARD_OUTPUT:
                sys.stdout.writelines(WRITERS[kind](report))
                continue
            try:
                with open(name, "w", encoding="utf-8") as file:
                    file.writelines(WRITERS[kind](report))
            except OSError as error:
                raise NoVerdict(f"{name}: {error.strerror}") from None
