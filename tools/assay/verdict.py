"""What the results of a run mean, given what was expected and required."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from . import globs, known, tap
from .errors import STATUS_CLEAN, STATUS_FAILED, STATUS_NO_VERDICT, NoVerdict
from .tap import Outcome, Result


def _several(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


@dataclass(frozen=True)
class Verdict:
    run: tap.Run
    unexpected: list[Result]
    known_count: int
    missed: list[Result]  # required, yet skipped
    outdated: list[known.Entry]  # their tests ran, and none failed

    @property
    def status(self) -> int:
        if self.unexpected or self.missed:
            return STATUS_FAILED
        ran = any(result.outcome is not Outcome.SKIPPED for result in self.run.results)
        return STATUS_CLEAN if ran else STATUS_NO_VERDICT

    def _conclusion(self) -> str:
        if self.status == STATUS_NO_VERDICT:
            return "NO VERDICT: nothing ran"
        parts = [_several(len(self.unexpected), "unexpected failure") if self.unexpected
                 else "no unexpected failure"]
        if self.missed:
            parts.append(f"{_several(len(self.missed), 'required test')} skipped")
        if self.known_count:
            parts.append(_several(self.known_count, "known failure"))
        return f"{'FAIL' if self.status else 'PASS'}: {', '.join(parts)}"

    def report(self) -> Iterator[str]:
        for result in self.unexpected:
            yield f"not ok {result.name}"
            yield from (f"    {line.removeprefix('#').removeprefix(' ')}"
                        for line in result.diagnostics)
        for result in self.missed:
            yield f"required, but skipped: {result.name} ({result.skip_reason})"
        for entry in self.outdated:
            yield f"listed as failing, but passed: {entry.glob} ({entry.place})"
        skips = Counter(result.skip_reason for result in self.run.results
                        if result.outcome is Outcome.SKIPPED)
        for reason, count in skips.most_common():
            yield f"skipped {count}: {reason}"
        if self.run.first > 1:
            yield f"the run starts at test {self.run.first} of {self.run.plan}"
        yield tap.counts(self.run.results)
        yield self._conclusion()


def judge(run: tap.Run, expected: Sequence[known.Entry], required: Sequence[str]) -> Verdict:
    failed = [result for result in run.results if result.outcome is Outcome.FAILED]
    failed_names = {result.name for result in failed}
    passed_names = {result.name for result in run.results if result.outcome is Outcome.PASSED}
    excused: set[str] = set()
    outdated = []
    for entry in expected:
        hits = {name for name in failed_names if globs.matches(entry.glob, name)}
        excused |= hits
        if not hits and any(globs.matches(entry.glob, name) for name in passed_names):
            outdated.append(entry)

    for glob in required:
        if not any(globs.matches(glob, result.name) for result in run.results):
            raise NoVerdict(f"no test in the log matches the required {glob!r}")
    missed = [result for result in run.results
              if result.outcome is Outcome.SKIPPED and globs.matches_any(required, result.name)]
    unexpected = [result for result in failed if result.name not in excused]
    return Verdict(run, unexpected, len(failed) - len(unexpected), missed, outdated)
