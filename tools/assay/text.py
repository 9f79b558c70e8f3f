"""Bytes to lines, for logs and known-failure files however they were saved."""

import codecs
import re
import sys
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE_END = re.compile(r"\r*\n|\r")
_TERMINAL_NOISE = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]|[\x00-\x08\x0b-\x1f\x7f\ufeff]")


def clean(line: str) -> str:
    return _TERMINAL_NOISE.sub("", line).strip()


def lines_of(data: bytes) -> list[str]:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    return [clean(line) for line in _LINE_END.split(data.decode(encoding, "replace"))]


def read_lines(name: str) -> list[str]:
    """The lines of a file, or of standard input for '-'."""
    return lines_of(sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes())
