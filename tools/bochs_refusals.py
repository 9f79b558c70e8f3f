"""Measures the VMX suite from outside: how many of Bochs's refusal messages does a run provoke?

Bochs logs a message of its own for each VMX check that fails. This reads all of those from the
Bochs executable, and looks for them in the log that `assay run --emulator-log` has saved.
"""

import argparse
import re
import shutil
import sys
from pathlib import Path

_MESSAGE = re.compile(rb"(?<=\0)(?:VMFAIL|VMENTER FAIL)[ -~]*(?=\0)")
_CONVERSION = re.compile(r"%[0-9]*l*([a-z])")
_PATTERNS = {"s": r"\w+", "c": r"\w", "d": r"-?\d+", "x": "[0-9a-f]+"}


def messages_in(executable: bytes) -> list[str]:
    return [found.decode("ascii") for found in _MESSAGE.findall(executable)]


def pattern_of(message: str) -> re.Pattern[str]:
    pieces = _CONVERSION.split(message)
    return re.compile("".join(_PATTERNS[piece] if i % 2 else re.escape(piece)
                              for i, piece in enumerate(pieces)))


def unprovoked(messages: list[str], log: str) -> list[str]:
    """A line that is some message word for word counts for no other."""
    logged = set(re.findall(r"\] ((?:VMFAIL|VMENTER FAIL).*)", log))
    filled_in = logged.difference(messages)
    return [message for message in messages if message not in logged
            and not any(map(pattern_of(message).fullmatch, filled_in))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path, help="the emulator's log")
    parser.add_argument("--bochs", type=Path, metavar="FILE", help="the Bochs executable",
                        default=shutil.which("bochs-bin") or shutil.which("bochs") or "bochs")
    arguments = parser.parse_args()
    try:
        messages = messages_in(arguments.bochs.read_bytes())
        missed = unprovoked(messages, arguments.log.read_text(errors="replace"))
    except OSError as error:
        parser.error(f"{error.filename}: {error.strerror}")
    if not messages:
        parser.error(f"{arguments.bochs} holds no VMX messages")
    sys.stdout.writelines(f"not provoked: {message}\n" for message in missed)
    print(f"{len(messages) - len(missed)} of {len(messages)} messages provoked")


if __name__ == "__main__":
    main()
