"""docs/faults.md is what the known-failure files say, and its commands show the faults."""

import fnmatch
import re
import shlex

import pytest

import faults_page
from support import ROOT, Log, assay, catalog

FILES = sorted((ROOT / "known-failures").glob("*.txt"))
PAGE = (ROOT / "docs/faults.md").read_text()
COMMANDS = re.findall(r"`(assay run --target .*)` \|$", PAGE, re.MULTILINE)


def assert_reproduces(command, folder):
    """The last word of a command is the glob of the fault's own tests."""
    _, *words = shlex.split(command)
    done = assay(*words, "--log", folder / "log")
    assert done.returncode == 1, done.stdout + done.stderr
    assert fnmatch.filter(Log((folder / "log").read_text()).having("fail"), words[-1])


def test_the_page_is_current():
    assert PAGE == faults_page.page(FILES), "'make faults' renews it"


def test_each_command_names_tests():
    names = list(catalog())
    assert len(COMMANDS) == sum(len(list(faults_page.faults_in(path))) for path in FILES)
    assert all(fnmatch.filter(names, shlex.split(command)[-1]) for command in COMMANDS)


def test_only_its_own_faults_are_laid_at_the_door_of_kvm():
    (path,) = (ROOT / "known-failures").glob("nested-kvm-*.txt")
    faults = list(faults_page.faults_in(path))
    assert faults and all(fault.heading.startswith("KVM's own") for fault in faults)


@pytest.mark.parametrize("words", ["bochs --cpu", "qemu --smp 2"])
def test_a_sample_of_the_commands(tmp_path, words):
    assert_reproduces(next(x for x in COMMANDS if f"--target {words}" in x), tmp_path)


def faults_of(folder, text):
    path = folder / "some-box-1.0.txt"
    path.write_text(re.sub(r"^(\w\.\S+)$", r"\1 # 1.2: a rule. Broken. No witness.", text,
                           flags=re.MULTILINE))
    return [(fault.heading, fault.command) for fault in faults_page.faults_in(path)]


def test_how_entries_become_faults(tmp_path):
    run = "assay run --target some-box"
    assert faults_of(tmp_path, """# About the file

# First
# group
a.*
b.x # 1.2: likewise for b. Broken. Witness: Bochs passes.
# A remark
c.x

#: one fault
#: with --smp 2 --option 'skip=z.*'
d.x
e.x

f.x

# Second
#: unlisted
g.x

h.x
""") == [("First group", f"{run} 'a.*'"), ("First group", f"{run} c.x"),
         ("First group", f"{run} --smp 2 --option 'skip=z.*' d.x"), ("First group", f"{run} f.x"),
         ("Second", f"{run} h.x")]


@pytest.mark.parametrize("line", ["#: whith --smp 2", "#: with 'open", "a.x # no section"])
def test_a_bad_line_is_named(tmp_path, line):
    with pytest.raises(ValueError, match=r"some-box-1\.0\.txt:2: "):
        faults_of(tmp_path, f"# Heading\n{line}\n")
