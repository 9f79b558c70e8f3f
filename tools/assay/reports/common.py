"""What the reports are made from."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass

from .. import catalog
from ..errors import STATUS_NO_VERDICT
from ..results import Result
from ..verdict import Verdict

# What XML cannot hold, and what would turn the text around it from right to left.
_NOT_TEXT = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff\u202a-\u202e"
                       "\u2066-\u2069]")
_SECTION = re.compile(r"(?:\d+|[A-Z])(?:\.\d+)*(?= |$)|later\b.*")


@dataclass(frozen=True)
class Report:
    verdicts: Sequence[Verdict] = ()
    error: str = ""  # why there are none

    @property
    def status(self) -> int:
        return max((verdict.status for verdict in self.verdicts), default=STATUS_NO_VERDICT)


def plain(text: str) -> str:
    return _NOT_TEXT.sub("\ufffd", text)


def escaped(text: str) -> str:
    """Safe in XML and HTML, as content or in a quoted attribute."""
    return html.escape(plain(text))


def suite_of(name: str) -> str:
    return name.partition(".")[0]


def section_of(result: Result) -> str:
    """What the log cites, or else the kernel beside the command. Empty if neither does."""
    if cited := _SECTION.match(result.rule):
        return cited[0]
    test = catalog.installed().get(result.name)
    return test.section if test and test.section != "-" else ""


def purpose_of(name: str) -> str:
    test = catalog.installed().get(name)
    return test.summary if test else ""
