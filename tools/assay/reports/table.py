"""The results of several runs with one row for each test, as the HTML page shows them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..results import Result, by_name
from ..verdict import Grade, Verdict
from .common import section_of, suite_of

NO_CHAPTER = "none"
# Volume 3B of November 2008, in short.
CHAPTERS = {
    "18": "Debugging, performance", "19": "VMX basics", "20": "The VMCS",
    "21": "Non-root operation", "22": "VM entries", "23": "VM exits", "24": "Address translation",
    "25": "System management", "26": "Writing a VMM", "27": "System resources",
    "28": "Boundary conditions", "A": "Events", "B": "MSRs", "C": "MP start-up",
    "D": "LINT0, LINT1", "E": "Machine-check codes", "F": "APIC messages",
    "G": "VMX capabilities", "H": "VMCS fields", "I": "Exit reasons", "later": "Later editions",
    NO_CHAPTER: "No section known"}


@dataclass(frozen=True, slots=True)
class Cell:
    """One test in one run."""

    grade: Grade  # the worst of its results
    result: Result  # the first with that grade
    times: int  # how many have it
    of: int


@dataclass(frozen=True, slots=True)
class Row:
    name: str
    section: str
    cells: Sequence[Cell | None]  # one for each run

    @property
    def suite(self) -> str:
        return suite_of(self.name)

    @property
    def chapter(self) -> str:
        return self.section.replace(" ", ".").partition(".")[0] or NO_CHAPTER

    @property
    def grades(self) -> set[Grade]:
        return {cell.grade for cell in self.cells if cell}

    @property
    def differs(self) -> bool:
        return len({cell.result.outcome for cell in self.cells if cell}) > 1


def chapter_order(chapter: str) -> tuple[bool, int, str]:
    return not chapter.isdecimal(), len(chapter) if chapter.isdecimal() else 0, chapter


def _cell(results: Sequence[Result], verdict: Verdict) -> Cell:
    if len(results) == 1:
        return Cell(verdict.grade(results[0]), results[0], 1, 1)
    grades = Counter(map(verdict.grade, results))
    worst = next(grade for grade in Grade if grade in grades)
    first = next(result for result in results if verdict.grade(result) is worst)
    return Cell(worst, first, grades[worst], len(results))


def rows(verdicts: Sequence[Verdict]) -> list[Row]:
    runs = [by_name(verdict.run.results) for verdict in verdicts]
    table = []
    for name in sorted({name for run in runs for name in run}):
        cells = [_cell(run[name], verdict) if name in run else None
                 for run, verdict in zip(runs, verdicts)]
        cited_first = sorted((x.result for x in cells if x), key=lambda result: not result.rule)
        table.append(Row(name, section_of(cited_first[0]), cells))
    return table
