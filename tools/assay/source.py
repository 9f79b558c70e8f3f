"""The bytes of a file or of standard input, unpacked if need be, and no more than the limit."""

import contextlib
import errno
import itertools
import os
import stat
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from typing import IO

from .errors import NoVerdict

LARGEST_FILE = 256 << 20
CHUNK = 32 << 10

_HELD_IN_MEMORY = 8 << 20
_GZIP_MARK = b"\x1f\x8b"
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_OTHER_PACKINGS = {b"PK\3\4": "zip", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd",
                   b"BZh9": "bzip2"}


def peek(chunks: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Enough of the beginning to tell a file's kind, and all the chunks again."""
    rest = iter(chunks)
    head = b""
    while len(head) < 8 and (chunk := next(rest, None)) is not None:
        head += chunk
    return head, itertools.chain([head], rest)


class Source:
    """Can be read twice, also if it is a pipe. The first reading must go to the end."""

    def __init__(self, name: str, stack: contextlib.ExitStack) -> None:
        if name == "-" and sys.stdin is None:
            raise OSError(errno.EBADF, "standard input is closed", name)
        self._name = name
        self._file: IO[bytes] = stack.enter_context(
            open(0 if name == "-" else name, "rb", buffering=0, closefd=name != "-"))
        self._copy: IO[bytes] | None = None
        self._start = 0
        status = os.fstat(self._file.fileno())
        if stat.S_ISREG(status.st_mode):
            self._start = self._file.tell()
            self._insist_on_size(status.st_size - self._start)
        else:
            self._copy = stack.enter_context(tempfile.SpooledTemporaryFile(_HELD_IN_MEMORY))

    def chunks(self) -> Iterator[bytes]:
        head, chunks = peek(self._limited(self._stored()))
        for mark, packing in _OTHER_PACKINGS.items():
            if head.startswith(mark):
                raise NoVerdict(f"{self._name}: it is packed with {packing}, and assay unpacks "
                                "only gzip")
        return self._limited(self._unpacked(chunks)) if head.startswith(_GZIP_MARK) else chunks

    def _stored(self) -> Iterator[bytes]:
        if self._copy is None:
            self._file.seek(self._start)
        while chunk := self._file.read(CHUNK):
            if self._copy is not None:
                self._copy.write(chunk)
            yield chunk
        self._file, self._copy = self._copy or self._file, None

    def _insist_on_size(self, size: int) -> None:
        if size > LARGEST_FILE:
            raise NoVerdict(f"{self._name}: it holds more than {LARGEST_FILE >> 20} MiB, "
                            "which is the limit")

    def _limited(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        size = 0
        for chunk in chunks:
            size += len(chunk)
            self._insist_on_size(size)
            yield chunk

    def _unpacked(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """A file may hold several members, with zeros after each."""
        member = zlib.decompressobj(_GZIP_WINDOW)
        try:
            for packed in chunks:
                while packed := packed.lstrip(b"\0") if member.eof else packed:
                    if member.eof:
                        member = zlib.decompressobj(_GZIP_WINDOW)
                    yield member.decompress(packed, CHUNK)
                    packed = member.unused_data if member.eof else member.unconsumed_tail
        except zlib.error as error:
            cause = str(error).rpartition(": ")[2]
            raise NoVerdict(f"{self._name}: its gzip data is damaged ({cause})") from None
        if not member.eof:
            raise NoVerdict(f"{self._name}: its gzip data is cut off")
