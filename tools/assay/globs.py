"""Patterns for test names, as the kernel reads them: only * and ? are special."""

import bisect
import functools
import re
from collections.abc import Iterable, Iterator

GLOB = re.compile(r"[a-z0-9_.*?]+")


@functools.cache
def _compiled(glob: str) -> re.Pattern[str]:
    # Each piece between two stars takes its first match for good, so no pattern takes long.
    first, *rest = (re.escape(piece).replace(r"\?", ".") for piece in glob.split("*"))
    middle = "".join(f"(?>.*?{piece})" for piece in rest[:-1])
    return re.compile(first + middle + (f".*{rest[-1]}" if rest else ""))


def matches(glob: str, name: str) -> bool:
    return _compiled(glob).fullmatch(name) is not None


def matches_any(globs: Iterable[str], name: str) -> bool:
    return any(matches(glob, name) for glob in globs)


class Names:
    """A set of names in which a glob finds its matches without trying them all."""

    def __init__(self, names: Iterable[str]) -> None:
        self._sorted = sorted(dict.fromkeys(names))

    def matching(self, glob: str) -> Iterator[str]:
        pieces = re.split(r"[*?]", glob)
        start = bisect.bisect_left(self._sorted, pieces[0])
        if len(pieces) == 1:
            return (name for name in self._sorted[start:start + 1] if name == glob)
        end = bisect.bisect_left(self._sorted, pieces[0] + "\x7f", start)
        longest = max(pieces[1:], key=len)
        return filter(_compiled(glob).fullmatch,
                      (name for name in self._sorted[start:end] if longest in name))

    def has_match(self, glob: str) -> bool:
        return next(self.matching(glob), None) is not None


def split(arguments: Iterable[str]) -> list[str]:
    """The globs in arguments that may each hold several, separated by commas."""
    return [glob for argument in arguments for glob in argument.split(",")]
