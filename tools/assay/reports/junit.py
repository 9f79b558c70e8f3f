"""JUnit XML. A reader shows it as green exactly if the exit status is 0."""

from collections import Counter
from collections.abc import Iterator, Sequence

from ..errors import STATUS_NO_VERDICT
from ..results import Result
from ..verdict import Grade, Verdict
from .common import Report, escaped, suite_of


def _totals(grades: Counter[Grade], errors: int = 0) -> str:
    return (f'tests="{grades.total() + errors}" '
            f'failures="{grades[Grade.UNEXPECTED] + grades[Grade.MISSED]}" errors="{errors}" '
            f'skipped="{grades[Grade.SKIPPED] + grades[Grade.KNOWN]}" time="0"')


def _body(result: Result, verdict: Verdict) -> str:
    grade = verdict.grade(result)
    details = escaped("\n".join(result.diagnostics)) if result.comments else ""
    if grade is Grade.UNEXPECTED:
        return f'<failure type="failed" message="{escaped(result.cause)}">{details}</failure>'
    output = f"<system-out>{details}</system-out>" if details else ""
    if grade is Grade.MISSED:
        return (f'<failure type="required" message="required, but skipped: '
                f'{escaped(result.skip_reason)}"/>{output}')
    if grade is Grade.KNOWN:
        reason = verdict.excuses[result.name].reason
        return f'<skipped message="known failure: {escaped(reason)}"/>{output}'
    if grade is Grade.SKIPPED:
        return f'<skipped message="{escaped(result.skip_reason)}"/>{output}'
    return output


def _suite(name: str, results: Sequence[Result], verdict: Verdict, machine: str) -> Iterator[str]:
    name = escaped(name)
    yield f'  <testsuite name="{name}" {_totals(Counter(map(verdict.grade, results)))}>\n{machine}'
    # Readers merge the cases that share a name, and one that passed could hide one that failed.
    seen: Counter[str] = Counter()
    for result in results:
        seen[result.name] += 1
        again = f" ({seen[result.name]})" if seen[result.name] > 1 else ""
        body = _body(result, verdict)
        yield (f'    <testcase classname="{name}" name="{escaped(result.name)}{again}" time="0"'
               + (f">{body}</testcase>\n" if body else "/>\n"))
    yield "  </testsuite>\n"


def _properties(verdict: Verdict) -> str:
    pairs = [*verdict.run.facts.items(), *(("mca-error", x) for x in verdict.run.machine_checks)]
    lines = "".join(f'      <property name="{escaped(key)}" value="{escaped(value)}"/>\n'
                    for key, value in pairs)
    return f"    <properties>\n{lines}    </properties>\n"


def write(report: Report) -> Iterator[str]:
    errors = [report.error] if report.error else [
        f"{verdict.run.title}: nothing ran" for verdict in report.verdicts
        if verdict.status == STATUS_NO_VERDICT]
    grades = Counter(verdict.grade(x) for verdict in report.verdicts for x in verdict.run.results)
    yield '<?xml version="1.0" encoding="UTF-8"?>\n'
    yield f'<testsuites name="assay" {_totals(grades, len(errors))}>\n'
    for verdict in report.verdicts:
        suites: dict[str, list[Result]] = {}
        for result in verdict.run.results:
            suites.setdefault(suite_of(result.name), []).append(result)
        machine = _properties(verdict)
        for suite, results in suites.items():
            name = f"{verdict.run.title}: {suite}" if len(report.verdicts) > 1 else suite
            yield from _suite(name, results, verdict, machine)
    for error in errors:
        yield (f'  <testsuite name="assay" {_totals(Counter(), 1)}>\n'
               '    <testcase classname="assay" name="verdict" time="0">'
               f'<error type="no verdict" message="{escaped(error)}"/></testcase>\n'
               "  </testsuite>\n")
    yield "</testsuites>\n"
