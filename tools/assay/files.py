"""Files that the command writes."""

import contextlib
from pathlib import Path
from typing import TextIO

from .errors import NoVerdict


def spare_disks(name: str) -> None:
    if Path(name).is_block_device():
        raise NoVerdict(f"{name} is a block device, and assay writes to none; write a file, "
                        "and copy that with dd")


def open_log(name: str | None, stack: contextlib.ExitStack) -> TextIO | None:
    if not name:
        return None
    spare_disks(name)
    return stack.enter_context(open(name, "w", encoding="utf-8"))
