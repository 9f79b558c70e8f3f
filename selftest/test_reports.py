"""JUnit XML, JSON and `assay diff`. The HTML page is in test_page.py."""

import json

import pytest
from junitparser import Error, Failure, JUnitXml, Skipped

from logs import CHECK, MIXED, RULE, command, log_of, said
from support import ROOT, assert_refused

STORED = ROOT / "selftest/stored"
HOSTILE = "</failure></pre><script>alert(1)</script> ]]> <!-- &amp; \"' \\ \u00e9"
EVERY_GRADE = [*MIXED, ("a.b.known", "fail"), ("a.b.needed", "skip", "no VMX")]
GRADING = "grade log --expect known --require a.b.needed "
FILES = {"log": log_of(EVERY_GRADE, header=["# mca-error: bank 4"]), "known": "a.b.known # why"}


def junit(tmp_path):
    xml = JUnitXml.fromfile(str(tmp_path / "xml"))
    stated = xml.tests, xml.failures, xml.errors, xml.skipped
    xml.update_statistics()
    assert stated == (xml.tests, xml.failures, xml.errors, xml.skipped)
    return xml, {case.name: case.result for suite in xml for case in suite}


def test_junit_has_each_grade(tmp_path):
    plain = command(tmp_path, GRADING, **FILES)
    assert said(command(tmp_path, GRADING + "--junit xml")) == said(plain)
    xml, cases = junit(tmp_path)
    assert [suite.name for suite in xml] == ["debug", "lbr", "self", "a"]
    assert {name: [(type(x), x.message) for x in result] for name, result in cases.items()} == {
        "debug.step.basic": [], "self.fault.is_a_value": [],
        "debug.step.after_sti": [(Failure, "traps after STI: expected 2, got 1")],
        "lbr.stack.wraps": [(Skipped, "no LBR stack")],
        "a.b.known": [(Skipped, "known failure: why")],
        "a.b.needed": [(Failure, "required, but skipped: no VMX")]}
    assert cases["debug.step.after_sti"][0].text == f"{CHECK}\nsdm {RULE}"
    assert {x.name: x.value for x in next(iter(xml)).properties()}["mca-error"] == "bank 4"


def test_no_two_junit_cases_share_a_name(tmp_path):
    command(tmp_path, "grade a b --junit xml", a=log_of(MIXED * 2), b=log_of(MIXED))
    assert len({(x.classname, x.name) for suite in junit(tmp_path)[0] for x in suite}) == 12


@pytest.mark.parametrize("log, words", [(log_of(MIXED)[:-9], "cut off"),
                                        (log_of(MIXED[2:3]), "nothing ran")], ids=["cut", "idle"])
def test_no_verdict_replaces_the_reports_of_an_earlier_run(tmp_path, log, words):
    line = "grade log --junit xml --json json --html html"
    assert command(tmp_path, line, log=log_of(MIXED[:1])).returncode == 0
    assert command(tmp_path, line, log=log).returncode == 2
    (error,) = junit(tmp_path)[1]["verdict"]
    assert isinstance(error, Error) and words in error.message
    assert json.loads((tmp_path / "json").read_text())["status"] == 2
    page = (tmp_path / "html").read_text()
    assert words in page and "PASS" not in page


def test_text_from_a_log_stays_text(tmp_path):
    name = "<&\"\x01\udcff>"
    log = log_of([("a.b.c", "fail", HOSTILE + "\uffff"), ("a.b.d", "skip", HOSTILE)], cpu=HOSTILE)
    command(tmp_path, ["grade", name, name, "--junit", "xml", "--json", "json"], **{name: log})
    xml, cases = junit(tmp_path)
    assert cases["a.b.c"][0].message == HOSTILE + "\ufffd" and cases["a.b.d"][0].message == HOSTILE
    assert next(iter(xml)).name == "<&\"\ufffd\ufffd>: a"
    run = json.loads((tmp_path / "json").read_text())["runs"][0]
    assert run["header"]["cpu"] == run["results"][1]["reason"] == HOSTILE
    assert run["results"][0]["diagnostics"][0] == HOSTILE + "\uffff"


def test_json_on_standard_output_has_each_grade(tmp_path):
    result = command(tmp_path, GRADING + "--json -", **FILES)
    report = json.loads(result.stdout)
    assert report["format"] == 1 and report["status"] == result.returncode == 1
    (run,) = report["runs"]
    assert result.stderr.endswith(run["conclusion"] + "\n") and run["machine_checks"] == ["bank 4"]
    assert [x["grade"] for x in run["results"]] == [
        "passed", "unexpected", "skipped", "passed", "known", "missed"]
    assert run["counts"] == {"passed": 2, "failed": 2, "skipped": 2, "unexpected": 1, "known": 1,
                             "missed": 1}


@pytest.mark.parametrize("kernel", [None, b"\x7fELF of another kind"])
def test_sections_come_from_the_kernel_if_it_can_be_read(tmp_path, kernel):
    def sections(**keywords):
        result = command(tmp_path, "grade log --json - --html html", log=log_of(MIXED[:2]),
                         **keywords)
        return [x["section"] for x in json.loads(result.stdout)["runs"][0]["results"]]

    if kernel:
        (tmp_path / "assay.elf").write_bytes(kernel)
    assert sections() == ["18.3.1.4", "18.3.1.4"]
    assert sections(program=tmp_path / "assay") == [None, "18.3.1.4"]


def assert_kept(old, new):
    if isinstance(old, dict):
        for key in old:
            assert_kept(old[key], new[key])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_kept(*pair)
    else:
        assert (type(old), old) == (type(new), new)


def test_json_of_format_1_keeps_every_key_and_value(tmp_path):
    result = command(tmp_path, "grade log --expect known --require pmu.* --json -",
                     program=tmp_path / "assay", log=(STORED / "format-1.log").read_text(),
                     known="*.after_sti # lost\n*.basic # fixed\npmu.gone.* # renamed\n")
    stored = json.loads((STORED / "format-1.json").read_text())
    del stored["version"]
    assert_kept(stored, json.loads(result.stdout))


@pytest.mark.parametrize("flags, words", [
    ("--junit log", "would overwrite log"), ("--json out --html out", "would overwrite out"),
    ("--json - --html -", "only one report"), ("--html absent/out", "no folder absent"),
    ("--html .", "is a folder"), ("--json /dev/full", "/dev/full: No space left")])
def test_a_report_that_cannot_be_written(tmp_path, flags, words):
    assert_refused(command(tmp_path, f"grade log {flags}", log=log_of(MIXED)), words)
    assert (tmp_path / "log").read_text() == log_of(MIXED)


@pytest.mark.parametrize("old, new, kind", [
    ("pass", "fail", "regression"), ("pass", "skip", "regression"), ("skip", "fail", "regression"),
    ("pass", "", "regression"), ("", "fail", "regression"), ("fail", "pass", "fixed"),
    ("fail", "skip", "changed"), ("skip", "pass", "changed"), ("", "pass", "added"),
    ("", "skip", "added"), ("fail", "", "removed"), ("skip", "", "removed"),
    ("pass pass", "pass fail", "regression"), ("pass pass", "pass skip", "regression"),
    ("pass fail", "fail fail", "regression"), ("pass fail", "pass", "fixed")])
def test_diff_names_each_change(tmp_path, old, new, kind):
    old, new = (log_of([*MIXED, *(("a.b.c", x) for x in side.split())]) for side in (old, new))
    result = command(tmp_path, "diff old new", old=old, new=new)
    assert result.stdout.startswith(f"{kind}: a.b.c: ") and "debug.step.basic" not in result.stdout
    assert result.returncode == (kind == "regression")


def test_diff_shows_values_reasons_and_machines(tmp_path):
    new = log_of([("debug.step.basic", "skip", "no TF"),
                  ("debug.step.after_sti", "fail", "a.c:9: traps after STI: expected 2, got 0"),
                  ("lbr.stack.wraps", "skip", "no format"), MIXED[3]], cpu="other")
    assert command(tmp_path, "diff old new", old=log_of(MIXED), new=new).stdout == """header: cpu
    - GenuineIntel 06_8c
    + other
regression: debug.step.basic: passed -> skipped
    no TF
changed: debug.step.after_sti: failed -> failed
    - traps after STI: expected 2, got 1
    + traps after STI: expected 2, got 0
skipped 1 for another reason:
    - no LBR stack
    + no format
FAIL: 1 regression, 1 changed
"""


def test_diff_ignores_order_and_line_numbers(tmp_path):
    result = command(tmp_path, "diff old new", old=log_of(MIXED),
                     new=log_of(MIXED[::-1]).replace(".c:41", ".c:42"))
    assert said(result) == (0, "PASS: no regression\n", "")


def test_diff_takes_one_whole_run_on_each_side(tmp_path):
    log = log_of(MIXED)
    assert_refused(command(tmp_path, "diff old new", old=log, new=log[:-9]), "new:", "cut off")
    assert_refused(command(tmp_path, "diff old new", new=log + log), "holds 2 runs")
