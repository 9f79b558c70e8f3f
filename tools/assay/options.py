"""The kernel's options, as far as the host must understand them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_NUMBER = re.compile(r"0x[0-9a-fA-F]{1,16}|[0-9]{1,20}")


def _number(word: str) -> int | None:
    return int(word, 16 if word.startswith("0x") else 10) if _NUMBER.fullmatch(word) else None


class Shard(NamedTuple):
    number: int
    of: int

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"


UNSHARDED = Shard(1, 1)


class Options(dict[str, str]):
    """Values by key. A later word overrides an earlier one."""

    def __init__(self, words: Iterable[str]) -> None:
        super().__init__(word.partition("=")[::2] for word in words)

    def number(self, key: str, default: int) -> int:
        value = _number(self.get(key, ""))
        return default if value is None else value

    def globs(self, key: str) -> list[str]:
        return [glob for glob in self.get(key, "").split(",") if glob]

    @property
    def shard(self) -> Shard | None:
        """None if the kernel would refuse it."""
        number, of = map(_number, self.get("shard", str(UNSHARDED)).partition("/")[::2])
        return Shard(number, of) if number and of and number <= of else None
