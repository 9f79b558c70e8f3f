"""What has passed where: the unproven list, the share of each area, and docs/coverage.md."""

import csv
import fnmatch
import os

import pytest

import coverage_page
from assay import catalog as kernel_catalog
from support import (BUILD, ERRATIC_ON_BOCHS, MACHINES, MODEL_MACHINES, RACES_ON_NESTED_KVM, RISKY,
                     ROOT, SHARED, TWISTED, catalog, needs_shared, whole_model_run, whole_run)

PAGE = ROOT / "docs/coverage.md"

pytestmark = pytest.mark.sums_up


@pytest.fixture
def passed(boot, bare_bios, nested):
    runs = {target: [whole_run(boot, *machine) for machine in MACHINES if machine[0] == target]
            for target in ("bochs", "qemu")}
    # The twist only does what some firmware does: it turns on x2APIC mode before the kernel looks.
    runs["bochs"] += [boot("bochs", "vmx.feature.*", env=bare_bios), boot("bochs", *RISKY),
                      boot("bochs", *ERRATIC_ON_BOCHS),
                      boot("bochs", "msr.x2apic.*", program=TWISTED, twist="x2apic")]
    sets = {target: set().union(*(run.having("pass") for run in there))
            for target, there in runs.items()}
    sets["kvm"] = nested.having("pass") - RACES_ON_NESTED_KVM - ERRATIC_ON_BOCHS
    sets["model"] = set().union(*(whole_model_run(boot, machine).having("pass")
                                  for machine in MODEL_MACHINES))
    return sets


def unproven_entries():
    kernel = kernel_catalog.Kernel((BUILD / "assay.elf").read_bytes())
    words = [kernel.string(word) for word in kernel.words(".unproven")]
    return [(globs.split(","), reason) for globs, reason in zip(words[::2], words[1::2])]


def test_unproven_list_is_exact(passed):
    names = list(catalog())
    globs = [glob for globs, _ in unproven_entries() for glob in globs]
    assert all(fnmatch.filter(names, glob) for glob in globs)
    assert {name for glob in globs for name in fnmatch.filter(names, glob)} == set(
        names).difference(*passed.values())


def test_most_tests_of_each_area_are_proven(passed):
    proven = set().union(*passed.values())
    names = set(catalog())
    assert len(proven) >= 0.9 * len(names)
    for area in {name.split(".")[0] for name in names}:
        ours = set(fnmatch.filter(names, f"{area}.*"))
        assert len(ours & proven) >= 0.8 * len(ours), area


def test_the_page_is_current(passed):
    text = coverage_page.render(catalog(), passed, unproven_entries())
    if os.environ.get("REWRITE_COVERAGE"):
        PAGE.write_text(text)
    assert PAGE.read_text() == text, "'make coverage' writes it anew"


def test_sections_that_no_test_cites_are_explained_once():
    tests = catalog()
    cited = {section for section, _ in tests.values()}
    sections = [section for section, _ in coverage_page.uncited()]
    assert len(set(sections)) == len(sections) and not cited & set(sections)
    for section, entry in coverage_page.uncited():
        assert isinstance(entry, str) or all(fnmatch.filter(tests, glob) for glob in entry), section


@needs_shared
def test_every_section_of_the_manual_is_on_the_page():
    with open(SHARED / "manual/sections.tsv") as table:
        manual = [row["section"] for row in csv.DictReader(table, delimiter="\t")]
    rows = [line.split(" | ")[0][2:] for line in PAGE.read_text().splitlines()
            if line.startswith("| ")]
    assert [row for row in rows if "." in row] == manual
