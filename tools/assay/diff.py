"""What changed between two runs."""

import enum
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .errors import STATUS_CLEAN, STATUS_FAILED
from .results import Outcome, Result, Run, by_name
from .shards import STABLE_FACTS
from .verdict import several


class Kind(enum.StrEnum):
    REGRESSION = "regression"
    FIXED = "fixed"
    CHANGED = "changed"
    ADDED = "added"
    REMOVED = "removed"


@dataclass(frozen=True)
class Change:
    kind: Kind
    name: str
    old: Sequence[Result]
    new: Sequence[Result]

    def lines(self) -> Iterator[str]:
        yield f"{self.kind}: {self.name}: {_state(self.old)} -> {_state(self.new)}"
        if _outcomes(self.old) == _outcomes(self.new):
            yield from (f"    - {line}" for line in _particulars(self.old))
            yield from (f"    + {line}" for line in _particulars(self.new))
        elif failure := next((x for x in self.new if x.outcome is Outcome.FAILED), None):
            yield from (f"    {line}" for line in failure.diagnostics)
        else:
            yield from (f"    {line}" for line in _particulars(self.new))


def _outcomes(results: Sequence[Result]) -> set[Outcome]:
    return {result.outcome for result in results}


def _state(results: Sequence[Result]) -> str:
    seen = _outcomes(results)
    return " and ".join(outcome for outcome in Outcome if outcome in seen) or "absent"


def _particulars(results: Sequence[Result]) -> list[str]:
    """The values of failures and the reasons of skips. Line numbers and dumps vary by build."""
    return list(dict.fromkeys(
        line for result in results if result.outcome is not Outcome.PASSED
        for line in (result.failed_checks if result.outcome is Outcome.FAILED
                     else [result.skip_reason])))


def _kind(old: Sequence[Result], new: Sequence[Result]) -> Kind | None:
    before, after = _outcomes(old), _outcomes(new)
    if before == after:
        return None if _particulars(old) == _particulars(new) else Kind.CHANGED
    gained = after - before
    passes_less = Outcome.PASSED not in after or Outcome.SKIPPED in gained
    if Outcome.FAILED in gained or (Outcome.PASSED in before and passes_less):
        return Kind.REGRESSION
    if not before or not after:
        return Kind.ADDED if after else Kind.REMOVED
    fixed = Outcome.FAILED in before - after and Outcome.PASSED in after
    return Kind.FIXED if fixed else Kind.CHANGED


class Diff:
    def __init__(self, old: Run, new: Run) -> None:
        self._facts = old.facts, new.facts
        before, after = by_name(old.results), by_name(new.results)
        self.changes = []
        # One missing feature can skip a thousand tests, so these are counted and not listed.
        self._new_reasons: Counter[tuple[str, str]] = Counter()
        for name in sorted(before | after):
            pair = before.get(name, ()), after.get(name, ())
            kind = _kind(*pair)
            if kind and _outcomes(pair[0]) == _outcomes(pair[1]) == {Outcome.SKIPPED}:
                self._new_reasons["; ".join(_particulars(pair[0])),
                                  "; ".join(_particulars(pair[1]))] += 1
            elif kind:
                self.changes.append(Change(kind, name, *pair))

    @property
    def status(self) -> int:
        regressed = any(change.kind is Kind.REGRESSION for change in self.changes)
        return STATUS_FAILED if regressed else STATUS_CLEAN

    def report(self) -> Iterator[str]:
        for key in (*STABLE_FACTS, "options"):
            old, new = (facts.get(key, "absent").replace("\n", "; ") for facts in self._facts)
            if old != new:
                yield from (f"header: {key}", f"    - {old}", f"    + {new}")
        for kind in Kind:
            for change in self.changes:
                if change.kind is kind:
                    yield from change.lines()
        for (old, new), count in self._new_reasons.most_common():
            yield from (f"skipped {count} for another reason:", f"    - {old}", f"    + {new}")
        seen = Counter(change.kind for change in self.changes)
        regressions = seen.pop(Kind.REGRESSION, 0)
        parts = [several(regressions, "regression") if regressions else "no regression",
                 *(f"{seen[kind]} {kind}" for kind in Kind if seen[kind])]
        yield f"{'FAIL' if regressions else 'PASS'}: {', '.join(parts)}"
