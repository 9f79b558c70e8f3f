"""The worked example of docs/writing-tests.md."""

import re
import shlex

import pytest

from support import ROOT, assay, catalog

PAGE = (ROOT / "docs/writing-tests.md").read_text()


def block(language):
    return re.search(rf"^```{language}\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL)[1]


@pytest.mark.parametrize("language, name", [("c", "watch.c"), ("nasm", "watch.asm")])
def test_the_page_shows_the_file(language, name):
    assert block(language) == (ROOT / "docs/example" / name).read_text()


def test_it_runs_as_the_page_says():
    command, _, output = block("console").partition("\n")
    _, program, *words = shlex.split(command)
    done = assay(*words, program=ROOT / program)
    assert (done.returncode, done.stdout) == (0, output), done.stderr


def test_it_is_not_released():
    added = catalog(program=ROOT / "build/example/assay").keys() - catalog().keys()
    assert added and all(name.startswith("debug.example.") for name in added)
