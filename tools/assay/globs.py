"""Patterns for test names, as the kernel reads them: only * and ? are special."""

import functools
import re
from collections.abc import Iterable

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


def split(arguments: Iterable[str]) -> list[str]:
    """The globs in arguments that may each hold several, separated by commas."""
    return [glob for argument in arguments for glob in argument.split(",")]
