"""The log (docs/log-format.md): reading it boot by boot, joining restarts, and writing it."""

import enum
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from .errors import NoVerdict

NEWEST_FORMAT = 1
VERSION_LINE = "TAP version 13"

_PLAN = re.compile(r"1\.\.(\d{1,12})")
_FORMAT = re.compile(r"# assay format=(\d{1,9})\b.*")
_HEADER = re.compile(r"# (assay |cpuid |msr |[a-z-]+: )")
_RESULT = re.compile(r"(not )?ok (\d{1,12}) ([a-z0-9_.]+)(?: # SKIP\b ?(.*))?")
_DONE = re.compile(r"# done: (\d{1,12}) passed, (\d{1,12}) failed, (\d{1,12}) skipped")
_FROM = re.compile(r" from=(0x[0-9a-fA-F]{1,16}|\d{1,20})(?= |$)")


class Outcome(enum.Enum):
    PASSED = "passed"
    FAILED = "failed"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Result:
    number: int
    name: str
    outcome: Outcome
    skip_reason: str = ""
    diagnostics: tuple[str, ...] = ()

    def line(self) -> str:
        start = "not ok" if self.outcome is Outcome.FAILED else "ok"
        end = f" # SKIP {self.skip_reason}" if self.outcome is Outcome.SKIPPED else ""
        return f"{start} {self.number} {self.name}{end}"


def counts(results: Iterable[Result]) -> str:
    tally = Counter(result.outcome for result in results)
    return ", ".join(f"{tally[outcome]} {outcome.value}" for outcome in Outcome)


@dataclass
class Run:
    """One run of the plan, whole or not, in one boot or several."""

    plan: int | None = None
    first: int = 1
    header: list[str] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    pending: list[str] = field(default_factory=list)  # diagnostics that still lack their result
    bail_out: str | None = None
    done: bool = False

    @property
    def next_number(self) -> int:
        return self.first + len(self.results)

    def lines(self) -> Iterator[str]:
        """The run as one TAP stream."""
        yield from ("", VERSION_LINE)
        if self.plan is not None:
            yield f"1..{self.plan}"
        yield from self.header
        for result in self.results:
            yield from result.diagnostics
            yield result.line()
        yield from self.pending
        if self.bail_out is not None:
            yield f"Bail out! {self.bail_out}"
        if self.done:
            yield f"# done: {counts(self.results)}"

    def insist_on_whole(self) -> None:
        if self.bail_out is not None:
            raise NoVerdict(f"the kernel bailed out: {self.bail_out}")
        if self.plan is None:
            raise NoVerdict("the log is cut off before its plan")
        if not self.done:
            raise NoVerdict(f"the log is cut off after {self.next_number - 1} of {self.plan} "
                            "results: it has no '# done:' line")


class Reader:
    """Takes a log line by line. A boot that goes on where the last one broke off joins its run."""

    def __init__(self) -> None:
        self.runs: list[Run] = []
        self.boots = 0
        self._booting: Run | None = None  # a boot whose header is still coming
        self._open: Run | None = None
        self._results_before_boot = 0

    def feed(self, line: str) -> None:
        if line.endswith(VERSION_LINE):
            self.end_boot()
            self.boots += 1
            self._booting = Run()
            return
        if self._booting is not None and not self._take_header(self._booting, line):
            self._end_header(self._booting)
        if self._open is not None:
            self._take_body(self._open, line)

    def end_boot(self) -> None:
        if self._booting is not None:
            self._end_header(self._booting)
        self._open = None

    @staticmethod
    def _take_header(boot: Run, line: str) -> bool:
        """False at the first line of the body."""
        if boot.plan is None and (plan := _PLAN.fullmatch(line)):
            boot.plan = int(plan[1])
        elif _HEADER.match(line) and not _DONE.match(line):
            boot.header.append(line)
            if (stated := _FORMAT.fullmatch(line)) and int(stated[1]) > NEWEST_FORMAT:
                raise NoVerdict(f"the log has format {stated[1]}, and this assay reads only up to "
                                f"format {NEWEST_FORMAT}")
            if line.startswith("# options:") and (starts := _FROM.findall(line)):
                boot.first = int(starts[-1], 16 if starts[-1].startswith("0x") else 10)
        elif line.startswith(("#", "ok ", "not ok ", "Bail out!")):
            return False
        return True

    def _end_header(self, boot: Run) -> None:
        last = self.runs[-1] if self.runs else None
        if last and not last.done and boot.first > 1 and boot.plan != last.plan:
            raise NoVerdict(f"the restarted run plans {boot.plan} tests, not {last.plan}")
        if last and not last.done and boot.plan == last.plan and boot.first == last.next_number:
            boot = last
        elif last and not last.done and boot.first > 1:
            raise NoVerdict(f"the run broke off at test {last.next_number}, but was restarted "
                            f"from {boot.first}")
        else:
            self.runs.append(boot)
        self._booting = None
        self._open = boot
        self._results_before_boot = len(boot.results)

    def _take_body(self, run: Run, line: str) -> None:
        if result := _RESULT.fullmatch(line):
            self._take_result(run, result)
        elif _DONE.fullmatch(line):
            self._take_done(run, line)
        elif line.startswith("Bail out!"):
            run.bail_out = line.removeprefix("Bail out!").strip()
            self._open = None
        elif line.startswith("#"):
            run.pending.append(line)
        elif line.startswith(("ok ", "not ok ")):
            raise NoVerdict(f"result {run.next_number} is damaged: {line[:80]!r}")

    @staticmethod
    def _take_result(run: Run, found: re.Match[str]) -> None:
        failed, number, name, skip_reason = found.groups()
        if run.plan is None or not any(_FORMAT.fullmatch(line) for line in run.header):
            raise NoVerdict("the log lacks its plan or its '# assay format=' line")
        if int(number) != run.next_number:
            raise NoVerdict(f"result {run.next_number} is missing: the next one is {number}")
        if int(number) > run.plan:
            raise NoVerdict(f"result {number} is beyond the plan of {run.plan}")
        if failed:
            outcome = Outcome.FAILED
        else:
            outcome = Outcome.PASSED if skip_reason is None else Outcome.SKIPPED
        run.results.append(Result(int(number), name, outcome, skip_reason or "",
                                  tuple(run.pending)))
        run.pending.clear()

    def _take_done(self, run: Run, line: str) -> None:
        seen = counts(run.results[self._results_before_boot:])
        if run.next_number - 1 != run.plan:
            raise NoVerdict(f"result {run.next_number} is missing: the plan is {run.plan}")
        if line != f"# done: {seen}":
            raise NoVerdict(f"the log is damaged: it says {line[2:]!r}, but holds {seen}")
        run.done = True
        self._open = None


def read(lines: Iterable[str], source: str) -> list[Run]:
    """The runs in a log, all of them whole. `source` names the log in messages."""
    reader = Reader()
    place = source
    try:
        for number, line in enumerate(lines, 1):
            place = f"{source}:{number}"
            reader.feed(line)
        place = source
        reader.end_boot()
        if not reader.runs:
            raise NoVerdict(f"not an assay log: it has no line {VERSION_LINE!r}")
        for run in reader.runs:
            run.insist_on_whole()
    except NoVerdict as error:
        raise NoVerdict(f"{place}: {error}") from None
    return reader.runs
