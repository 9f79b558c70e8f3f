"""Live progress: one line that is redrawn on a terminal, and a line now and then elsewhere."""

import shutil
import time
from typing import TextIO

from . import tap

_REDRAW_SECONDS = 0.1
_LINE_SECONDS = 2.0


class Progress:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._terminal = stream.isatty()
        self._shown_at = float("-inf")
        self._shown_count = 0
        self._title = ""

    def announce(self, title: str) -> None:
        """Names the machine. The line stays only if the run starts, so an error stands alone."""
        self._title = title
        self._draw(f"booting {title}")

    def say(self, message: str) -> None:
        self.clear()
        if self._title:
            print(self._title, file=self._stream)
            self._title = ""
        print(message, file=self._stream, flush=True)

    def show(self, run: tap.Run) -> None:
        now = time.monotonic()
        interval = _REDRAW_SECONDS if self._terminal else _LINE_SECONDS
        if len(run.results) == self._shown_count or now - self._shown_at < interval:
            return
        self._shown_at, self._shown_count = now, len(run.results)
        last = run.results[-1]
        failures = sum(result.outcome is tap.Outcome.FAILED for result in run.results)
        line = f"[{last.number}/{run.plan}, {failures} not ok] {last.name}"
        if not self._terminal:
            self.say(line)
        elif self._title:
            title, self._title = self._title, ""
            self.say(title)
        self._draw(line)

    def clear(self) -> None:
        self._draw("")

    def _draw(self, line: str) -> None:
        if self._terminal:
            self._stream.write(f"\r{line[:shutil.get_terminal_size().columns - 1]}\x1b[K")
            self._stream.flush()
