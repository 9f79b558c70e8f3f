"""The files that grading writes beside its verdict (docs/ci.md)."""

import importlib
import os
import sys
from collections.abc import Iterator, Mapping, Sequence

from .. import files
from ..errors import NoVerdict
from .common import Report

STANDARD_OUTPUT = "-"
# The module that writes each, by the name of the flag with _ for -.
_WRITERS = {"junit": "junit", "json": "as_json", "html": "page", "write_expect": "known_failures"}


def _text(kind: str, report: Report) -> Iterator[str]:
    """Python compiles a zipped module at every start, so a writer is loaded only for its use."""
    yield from importlib.import_module(f".{_WRITERS[kind]}", __name__).write(report)


class Outputs:
    """The reports that were asked for. A bad name is refused now, and not after a long run."""

    def __init__(self, flags: Mapping[str, str | None], other_files: Sequence[str | None]) -> None:
        self._names = {kind: name for kind in _WRITERS if (name := flags[kind]) is not None}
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
                sys.stdout.writelines(_text(kind, report))
                continue
            try:
                with open(name, "w", encoding="utf-8") as file:
                    file.writelines(_text(kind, report))
            except OSError as error:
                raise NoVerdict(f"{name}: {error.strerror}") from None
