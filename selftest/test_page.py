"""The HTML page, read with a parser, and in Chromium where that is installed."""

import shutil
import subprocess
from collections import defaultdict
from html.parser import HTMLParser

import pytest

from logs import CHECK, MIXED, RULE, command, log_of
from test_reports import HOSTILE


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.elements = []
        self.text = defaultdict(str)  # by section
        self.rows = defaultdict(list)  # by section: the cells of each row that is not hidden
        self._section = "top"
        self._row = None
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.elements.append((tag, attributes))
        if tag in ("section", "script", "style"):
            self._section = attributes.get("id", tag)
        elif tag == "main":
            self._section = "top"
        elif tag == "tr" and "hidden" not in attributes:
            self._row = []
            self.rows[self._section].append(self._row)
        elif tag in ("td", "th") and self._row is not None:
            self._row.append("")

    def handle_endtag(self, tag):
        if tag == "tr":
            self._row = None

    def handle_data(self, data):
        self.text[self._section] += data
        if self._row:
            self._row[-1] = " ".join(f"{self._row[-1]} {data}".split())


def page_of(tmp_path, line, **files):
    command(tmp_path, f"grade {line} --html page.html", **files)
    return Page((tmp_path / "page.html").read_text())


def test_one_machine(tmp_path):
    log = log_of(MIXED, header=["# mca: 10 banks", "# mca-error: bank 4", "# mca-error: bank 5"])
    page = page_of(tmp_path, "log", log=log.replace("ok 4", "# mca-error: bank 6\nok 4"))
    assert [x["id"] for tag, x in page.elements if tag == "section"] == [
        "failures", "grid", "machine", "tests"]
    for words in ("FAIL: 1 unexpected failure", "06_8c", "bank 4", "bank 5", "bank 6"):
        assert words in page.text["top"]
    assert CHECK in page.text["failures"] and RULE in page.text["failures"]
    assert "basic" not in page.text["failures"]
    assert page.rows["grid"] == [
        ["Suite", "Tests"], ["debug", "1 1"], ["lbr", "1"], ["self", "1"], ["Chapter", "Tests"],
        ["18 Debugging, performance", "1 1 1"], ["none No section known", "1"]]
    assert ["mca", "10 banks"] in page.rows["machine"]
    assert page.rows["tests"][1][0].startswith("debug.step.after_sti")


def test_machines_side_by_side(tmp_path):
    other = log_of([("debug.step.basic", "pass"), ("debug.step.basic", "fail")], cpu="other")
    page = page_of(tmp_path, "a b --expect known", a=log_of(MIXED), b=other, known="*_sti # why")
    assert ["cpu", "GenuineIntel 06_8c", "other"] in page.rows["machine"]
    results = {row[0].split()[0]: row[2:] for row in page.rows["tests"]}
    assert results["debug.step.after_sti"] == ["known failure why", "not run"]
    assert results["debug.step.basic"] == [
        "passed", "failed in 1 of 2 traps after STI: expected 2, got 1"]
    assert "after_sti" in page.text["known"] and "after_sti" not in page.text["failures"]


def test_text_stays_text_and_nothing_is_fetched(tmp_path):
    def page_with(words, title):
        log = log_of([("a.b.c", "fail", words), ("a.b.d", "skip", words), ("a.b.e", "fail")],
                     options=words, cpu=words, header=[f"# mca-error: {words}"])
        return page_of(tmp_path, f"{title} {title} --expect known --require a.b.d",
                       known=f"a.b.e # {words}", **{title: log.replace(RULE, f"later {words}")})

    hostile, harmless = page_with(HOSTILE, '"><img>'), page_with("words", "log")
    assert hostile.elements == harmless.elements
    for section in ("top", "failures", "machine", "known", "tests"):
        assert hostile.text[section].count(HOSTILE) == harmless.text[section].count("words") > 0
    assert hostile.text["script"] == harmless.text["script"]
    assert not any("src" in x or x.get("href", "#")[0] != "#" for _, x in hostile.elements)
    assert "url(" not in hostile.text["style"]


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_filter_in_a_browser(tmp_path):
    others = [("debug.rf.set_by_ud", "pass"), ("a.step.c", "pass")]
    assert len(page_of(tmp_path, "log", log=log_of(MIXED + others)).rows["tests"]) == 7
    shown = Page(subprocess.run(
        ["chromium", "--headless", "--no-sandbox", "--disable-gpu", "--dump-dom",
         "--disable-background-networking", f"--user-data-dir={tmp_path / 'profile'}",
         (tmp_path / "page.html").as_uri() + "#words=.STEP.&grade=passed&suite=debug"],
        capture_output=True, text=True, timeout=300, check=True).stdout)
    assert [row[0].split()[0] for row in shown.rows["tests"][1:]] == ["debug.step.basic"]
    assert "1 shown" in shown.text["tests"]
    assert all("hidden" in x for tag, x in shown.elements if tag == "article")
