"""A whole run on KVM inside Bochs, and its known-failure file."""

import fnmatch
import re
import shutil

from support import (ASSAY, BUILD, ERRATIC_ON_BOCHS, KNOWN_FAILURES, RACES_ON_NESTED_KVM, ROOT,
                     assay, assert_refused, catalog)

KNOWN = ROOT / "known-failures/nested-kvm-6.1.txt"


def entries(text):
    return [line.split(" # ", 1) for line in text.splitlines() if line and line[0] != "#"]


def excused(text):
    return {name for glob, _ in entries(text) for name in fnmatch.filter(catalog(), glob)}


def test_only_known_failures(nested):
    assert "hypervisor KVMKVMKVM" in nested.text
    assert nested.names == list(catalog()), nested.stderr
    assert nested.status == 0, nested.stdout
    assert "restarted" not in nested.text
    assert excused(KNOWN.read_text()) - nested.having("fail") <= (
        RACES_ON_NESTED_KVM | ERRATIC_ON_BOCHS)


def test_the_faults_of_kvm_are_told_from_those_of_bochs(boot):
    bare = boot("bochs", "--cpu", "corei7_skylake_x", "--smp", "2")
    bochs_passes, bochs_fails = KNOWN.read_text().split("# Bochs alone fails these too")
    assert excused(bochs_passes) <= bare.having("pass")
    assert excused(bochs_fails.partition("\n")[2]) <= bare.having("fail") | ERRATIC_ON_BOCHS


def test_what_both_fail_was_checked_again():
    for glob, reason in entries(KNOWN.read_text().split("# Bochs alone fails these too")[1]
                                .partition("\n")[2]):
        assert "(checked again)" in reason, glob


def test_kvm_is_the_witness_that_others_call(nested):
    for glob, reason in entries(KNOWN_FAILURES["bochs"].read_text()):
        if reason.endswith("Witness: KVM passes."):
            assert set(fnmatch.filter(catalog(), glob)) <= nested.having("pass")


def test_the_stale_qualification_is_caught(nested):
    notes = nested.notes["vmx.ept.misconfiguration_has_no_qualification"]
    assert "the qualification: expected 0x0, got 0x181" in notes


def test_entries_are_accusations():
    for glob, reason in entries(KNOWN.read_text()):
        assert re.fullmatch(r"(later|[0-9A-Z][0-9.]+): .+\. .+\. (Witness: .+|No witness)\.",
                            reason), glob


def test_what_it_cannot_do_is_refused():
    assert_refused(assay("run", "--target", "nested-kvm", "--firmware", "uefi"), "no UEFI")


def test_a_missing_or_stale_image_is_refused(tmp_path):
    command = shutil.copy(ASSAY, tmp_path)
    shutil.copy(BUILD / "assay.elf", tmp_path)
    assert_refused(assay("run", "--target", "nested-kvm", program=command),
                   "missing", "make nested-kvm")
    shutil.copy2(BUILD / "assay.iso", tmp_path / "nested-kvm.iso")
    assert_refused(assay("run", "--target", "nested-kvm", program=command),
                   "older", "make nested-kvm")
