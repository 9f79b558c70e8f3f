"""One HTML page that needs no other file, and shows everything without its script too."""

import base64
import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from ..options import UNSHARDED
from ..results import counts
from ..verdict import Grade, Verdict
from ..version import version
from . import table
from .common import Report, escaped, purpose_of
from .page_style import SCRIPT, STYLE
from .table import Cell, Row

_WORDS = {Grade.UNEXPECTED: "failed", Grade.MISSED: "required, but skipped",
          Grade.KNOWN: "known failure", Grade.PASSED: "passed", Grade.SKIPPED: "skipped"}
_BAD = {Grade.UNEXPECTED, Grade.MISSED}
# These differ between any two boots.
_VARYING_FACTS = {"platform", "firmware"}


def _bar(grades: Counter[Grade]) -> str:
    parts = "".join(f'<i class="{grade}" style="flex:{grades[grade]}"></i>'
                    for grade in Grade if grades[grade])
    return f'<span class="bar">{parts}</span>'


def _select(name: str, everything: str, choices: Iterable[tuple[str, str]]) -> str:
    options = "".join(f'<option value="{escaped(value)}">{escaped(label)}</option>'
                      for value, label in [("", everything), *choices])
    return f'<select id="{name}" aria-label="{name}">{options}</select>'


class _Page:
    def __init__(self, verdicts: Sequence[Verdict]) -> None:
        self._verdicts = verdicts
        self._several = len(verdicts) > 1
        self._rows = table.rows(verdicts)
        self._suites = sorted({row.suite for row in self._rows})
        self._chapters = sorted({row.chapter for row in self._rows}, key=table.chapter_order)

    def parts(self) -> Iterator[str]:
        yield from self._navigation()
        yield "<main>\n"
        for part in (self._cards, self._failures, self._grid, self._machines, self._known,
                     self._tests):
            yield from part()
        yield f"</main>\n<script>{SCRIPT}</script>\n"

    def _tag(self, position: int) -> str:
        return f'<span class="tag">{position + 1}</span> ' if self._several else ""

    def _label(self, position: int) -> str:
        return self._tag(position) + escaped(self._verdicts[position].run.title)

    def _run_headings(self) -> str:
        return "".join(f"<th>{self._label(at)}</th>" for at in range(len(self._verdicts)))

    @staticmethod
    def _filterable(row: Row) -> str:
        grades = " ".join([*sorted(row.grades), *(["differs"] if row.differs else [])])
        return (f'data-grades="{grades}" data-suite="{escaped(row.suite)}" '
                f'data-chapter="{escaped(row.chapter)}"')

    def _navigation(self) -> Iterator[str]:
        grades = [*_WORDS.items(), *([("differs", "differs between runs")] * self._several)]
        yield ('<nav><div><h1>assay</h1><a href="#failures">Failures</a><a href="#grid">Grid</a>'
               '<a href="#machine">Machine</a><a href="#tests">Tests</a>'
               '<span id="filter" hidden>'
               '<input id="words" type="search" placeholder="Filter" aria-label="filter">')
        yield _select("grade", "any result", grades)
        yield _select("suite", "any suite", zip(self._suites, self._suites))
        yield _select("chapter", "any chapter", zip(self._chapters, self._chapters))
        yield "</span></div></nav>\n"

    def _cards(self) -> Iterator[str]:
        yield '<div class="cards">\n'
        for position, verdict in enumerate(self._verdicts):
            run, facts = verdict.run, verdict.run.facts
            notes = [facts.get("brand", ""), facts.get("cpu", ""), counts(run.results)]
            if run.options.shard != UNSHARDED:
                notes.append(f"only shard {run.options.shard} of a run")
            if run.first > 1:
                notes.append(f"the run starts at test {run.first} of {run.plan}")
            yield (f'<div class="card status{verdict.status}"><p>{self._label(position)}</p>'
                   f"<p><strong>{escaped(verdict.conclusion)}</strong></p>")
            yield from (f'<p class="faint">{escaped(note)}</p>' for note in notes if note)
            yield _bar(Counter(map(verdict.grade, run.results)))
            if errors := run.machine_checks:
                yield '<p class="known"><b>Errors found in the machine-check banks</b></p>'
                yield from (f"<pre>{escaped(error)}</pre>" for error in errors)
            yield "</div>\n"
        yield "</div>\n"

    def _outcome(self, cell: Cell | None) -> str:
        if cell is None:
            return '<b class="absent">not run</b>'
        share = f" in {cell.times} of {cell.of}" if cell.of > 1 else ""
        return f'<b class="{cell.grade}">{_WORDS[cell.grade]}{share}</b>'

    def _reason(self, cell: Cell | None, position: int) -> str:
        if cell is not None and cell.grade is Grade.KNOWN:
            return escaped(self._verdicts[position].excuses[cell.result.name].reason)
        return escaped(cell.result.skip_reason) if cell else ""

    def _article(self, row: Row, kind: Grade) -> Iterator[str]:
        rule = next((x.result.rule for x in row.cells if x and x.result.rule), row.section)
        about = " &middot; ".join(map(escaped, filter(None, (
            purpose_of(row.name), rule and f"SDM {rule}"))))
        yield (f'<article class="{kind}" {self._filterable(row)}><h3>{escaped(row.name)}</h3>'
               f'<p class="faint">{about}</p>')
        # Runs that saw the same thing share their lines.
        sights: dict[str, str] = defaultdict(str)
        for position, cell in enumerate(row.cells):
            reason = self._reason(cell, position)
            lines = [x for x in cell.result.diagnostics if not x.startswith("sdm ")] if cell else []
            values = escaped("\n".join(lines))
            obvious = not self._several and cell and cell.of == 1 and cell.grade is Grade.UNEXPECTED
            sight = (("" if obvious else self._outcome(cell)) + (f": {reason}" if reason else "")
                     + "</p>" + (f"<pre>{values}</pre>" if values else ""))
            sights[sight] += self._tag(position)
        yield from (f"<p>{tags}{sight}" for sight, tags in sights.items())
        yield "</article>\n"

    def _failures(self) -> Iterator[str]:
        bad = [row for row in self._rows if row.grades & _BAD]
        yield f'<section id="failures"><h2>Failures <small>{len(bad)}</small></h2>\n'
        if not bad:
            yield '<p class="faint">None that was not expected.</p>'
        for row in bad:
            yield from self._article(row, Grade.UNEXPECTED)
        yield "</section>\n"

    def _known(self) -> Iterator[str]:
        known = [row for row in self._rows if Grade.KNOWN in row.grades and not row.grades & _BAD]
        stale: dict[str, str] = defaultdict(str)
        for position, verdict in enumerate(self._verdicts):
            for line in verdict.stale_entries():
                stale[line] += self._tag(position)
        if not known and not stale:
            return
        yield f'<section id="known"><h2>Known failures <small>{len(known)}</small></h2>\n'
        yield from (f"<p>{tags}{escaped(line)}</p>" for line, tags in stale.items())
        if known:
            yield "<details><summary>Their values and reasons</summary>\n"
            for row in known:
                yield from self._article(row, Grade.KNOWN)
            yield "</details>"
        yield "</section>\n"

    def _grid_row(self, heading: str, link: str, rows: Sequence[Row]) -> str:
        cells = []
        for position in range(len(self._verdicts)):
            grades = Counter(cell.grade for row in rows if (cell := row.cells[position]))
            numbers = "".join(f'<b class="{grade}" title="{_WORDS[grade]}">{grades[grade]}</b> '
                              for grade in Grade if grades[grade])
            cells.append(f"<td>{numbers}{_bar(grades)}</td>")
        return f'<tr><th><a href="#{escaped(link)}">{heading}</a></th>{"".join(cells)}</tr>\n'

    def _grid(self) -> Iterator[str]:
        suites: dict[str, list[Row]] = {suite: [] for suite in self._suites}
        chapters: dict[str, list[Row]] = {chapter: [] for chapter in self._chapters}
        for row in self._rows:
            suites[row.suite].append(row)
            chapters[row.chapter].append(row)
        keys = "".join(f'<span class="key {grade}"></span>{_WORDS[grade]}'
                       for grade in Grade if grade is not Grade.MISSED)
        yield f'<section id="grid"><h2>By suite and by chapter <small>{keys}</small></h2><div>'
        columns = "".join(f"<th>{self._tag(at) or 'Tests'}</th>"
                          for at in range(len(self._verdicts)))
        for kind, groups in (("suite", suites), ("chapter", chapters)):
            yield (f'<div class="wide"><table><thead><tr><th>{kind.title()}</th>{columns}</tr>'
                   "</thead><tbody>\n")
            for name, rows in groups.items():
                title = table.CHAPTERS.get(name, "") if kind == "chapter" else ""
                yield self._grid_row(f"{escaped(name)} <small>{title}</small>", f"{kind}={name}",
                                     rows)
            yield "</tbody></table></div>"
        yield "</div></section>\n"

    def _machines(self) -> Iterator[str]:
        facts = [verdict.run.facts for verdict in self._verdicts]
        yield '<section id="machine"><h2>Machine</h2><div class="wide"><table>'
        if self._several:
            yield f"<thead><tr><th></th>{self._run_headings()}</tr></thead>"
        for key in dict.fromkeys(key for own in facts for key in own):
            values = [own.get(key, "") for own in facts]
            differs = len(set(values)) > 1 and key not in _VARYING_FACTS
            yield ('<tr class="differs">' if differs else "<tr>") + f"<th>{escaped(key)}</th>"
            yield "".join(f"<td>{escaped(value)}</td>" for value in values) + "</tr>\n"
        yield "</table></div></section>\n"

    def _tests(self) -> Iterator[str]:
        yield (f'<section id="tests"><h2>Tests <small id="shown">{len(self._rows)}</small></h2>'
               '<div class="wide"><table><thead><tr><th>Test</th><th>Section</th>'
               f'{self._run_headings() if self._several else "<th>Result</th>"}'
               "</tr></thead><tbody>\n")
        for row in sorted(self._rows, key=lambda row: not row.grades & _BAD):
            marked = ' class="differs"' if row.differs else ""
            yield (f"<tr{marked} {self._filterable(row)}><th>{escaped(row.name)} "
                   f"<small>{escaped(purpose_of(row.name))}</small></th>"
                   f"<td>{escaped(row.section)}</td>")
            for position, cell in enumerate(row.cells):
                note = (escaped(cell.result.cause) if cell and cell.grade is Grade.UNEXPECTED
                        else self._reason(cell, position))
                yield f"<td>{self._outcome(cell)}{f' <small>{note}</small>' if note else ''}</td>"
            yield "</tr>\n"
        yield "</tbody></table></div></section>\n"


def write(report: Report) -> Iterator[str]:
    digest = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()
    yield ('<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
           '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; '
           f"style-src 'unsafe-inline'; script-src 'sha256-{digest}'\">\n"
           '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
           f'<meta name="generator" content="assay {escaped(version())}">\n'
           f"<title>assay: {('PASS', 'FAIL', 'NO VERDICT')[report.status]}</title>\n"
           f"<style>{STYLE}</style></head><body>\n")
    if report.error:
        yield ('<main><div class="cards"><div class="card status2"><p><strong>NO VERDICT</strong>'
               f"</p><p>{escaped(report.error)}</p></div></div></main>\n")
    else:
        yield from _Page(report.verdicts).parts()
    yield "</body></html>\n"
