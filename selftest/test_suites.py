"""The built-in suites on the emulators, against the known-failure files and the unproven list."""

import fnmatch
import re
import subprocess

import pytest

import bench
from support import ERRATIC_ON_BOCHS, KNOWN_FAILURES, MACHINES, RISKY, assay, catalog, whole_run


def entries(target):
    lines = KNOWN_FAILURES[target].read_text().splitlines()
    return [tuple(line.split(" # ", 1)) for line in lines if line and not line.startswith("#")]


@pytest.mark.parametrize("target, cpu", MACHINES)
def test_only_known_failures(boot, target, cpu):
    run = whole_run(boot, target, cpu)
    assert run.names == list(catalog()), run.stderr
    graded = assay("grade", run.path, "--expect", KNOWN_FAILURES[target])
    assert graded.returncode == 0, graded.stdout
    assert run.status == 1


@pytest.mark.parametrize("target", KNOWN_FAILURES)
def test_known_failures_excuse_only_what_fails(boot, target):
    failed = set().union(*(whole_run(boot, *machine).having("fail")
                           for machine in MACHINES if machine[0] == target))
    if target == "bochs":
        failed |= boot("bochs", *RISKY).having("fail")
    for glob, _ in entries(target):
        excused = set(fnmatch.filter(catalog(), glob))
        assert excused and excused <= failed | ERRATIC_ON_BOCHS, glob


@pytest.mark.parametrize("target", KNOWN_FAILURES)
def test_known_failures_are_accusations(boot, target):
    other = {"bochs": "qemu", "qemu": "bochs"}[target]
    for glob, reason in entries(target):
        assert re.fullmatch(r"(later|[0-9A-Z][0-9.]+): .+\. .+\. (Witness: .+|No witness)\.",
                            reason), glob
        if reason.lower().endswith(f"witness: {other} passes."):
            assert set(fnmatch.filter(catalog(), glob)) <= whole_run(boot, other).having("pass")


def test_an_unproven_failure_says_so(boot):
    notes = whole_run(boot, "bochs").notes
    assert "may itself be wrong" in notes["vmx.debug_btf.present"]
    assert "may itself be wrong" not in notes["debug.dr6.sticky_over_step"]


@pytest.mark.parametrize("target, name, words", [
    ("qemu", "debug.gd.read_faults", "expected [#DB(BD) at from_dr0], got []"),
    ("qemu", "debug.int1.traps_after", "expected [#DB at op_int1_after], got [#UD at op_int1]"),
    ("qemu", "debug.rf.set_by_ud", "RF in the pushed flags: expected 1, got 0"),
    ("qemu", "debug.step.after_sti", "got [#DB(BS) at over_sti_end]"),
    ("qemu", "debug.btf.present", "got [#DB(BS) at btf_jump+1, #DB(BS) at btf_jump_after"),
    ("bochs", "debug.btf.present", "got [#DB(BS) at btf_jump+1, #DB(BS) at btf_jump_after"),
    ("bochs", "debug.rep.rf_between_steps", "2 iterations left: expected 1, got 0"),
    ("bochs", "debug.mov_ss.general_detect_is_not_delayed", "got [#DB(BD+BS) at ss_dr_next"),
    ("bochs", "vmx.entry.guest_ds_code_dpl", "0xc09b: expected exit 33 with qualification 0x0"),
    ("bochs", "vmx.entry.guest_debugctl_reserved", "got an entry"),
    ("bochs", "vmx.vmxon.needs_paging", "expected #GP(0x0), got success"),
    ("bochs", "vmx.saved.no_step_for_an_exit", "debug exceptions: expected 0x0, got 0x4000"),
    ("bochs", "vmx.saved.rf_after_fault", "the saved RF: expected 1, got 0"),
    ("bochs", "vmx.window.nmi_after_blocking", "expected 8 (NMI_WINDOW), got 10 (CPUID)"),
    ("bochs", "vmx.mtf.after_one_instruction", "expected 37 (MONITOR_TRAP_FLAG), got 10 (CPUID)"),
    ("bochs", "lbr.present.records", "expected no fault, got #GP(0x0)"),
    ("bochs", "pmu.present.counts", "expected no fault, got #GP(0x0)"),
])
def test_reported_faults_are_caught(boot, target, name, words):
    run = whole_run(boot, target)
    assert run.outcomes[name] == "fail"
    assert words in run.notes[name]
    assert re.search(r"^# tests/\S+\.c:\d+: .*expected .*, got ", run.notes[name], re.MULTILINE)
    assert re.search(r"^# sdm [\d.]+ \w", run.notes[name], re.MULTILINE)


@pytest.mark.parametrize("target", KNOWN_FAILURES)
def test_a_default_run_needs_one_boot(boot, target):
    assert "restarted" not in whole_run(boot, target).text


@pytest.mark.parametrize("target", KNOWN_FAILURES)
def test_a_pass_is_cheap_on_the_serial_line(boot, target):
    assert 20 < bench.bytes_for_a_pass(whole_run(boot, target).text) <= 64


def test_missing_features_skip_by_name(boot):
    qemu = whole_run(boot, "qemu")
    assert qemu.notes["pmu.present.counts"] == "CPUID leaf 0AH lists no counter"
    assert qemu.notes["vmx.guest.cpuid_exits"] == "no VMX"
    assert qemu.notes["debug.btf.call"] == "debug.btf.present fails"
    assert whole_run(boot, "bochs").outcomes["vmx.guest.cpuid_exits"] == "pass"


def test_a_phantom_pmu_is_one_failure(boot):
    phantom, amd = whole_run(boot, "bochs"), whole_run(boot, "bochs", "ryzen")
    for name in catalog("pmu.*"):
        assert name == "pmu.present.counts" or phantom.notes[name] == "pmu.present.counts fails"
        assert amd.notes[name] == "CPUID leaf 0AH lists no counter"


@pytest.mark.parametrize("target", KNOWN_FAILURES)
def test_results_do_not_depend_on_the_run_or_the_order(boot, target):
    first = whole_run(boot, target)
    shuffled = whole_run(boot, target, shuffle=20081101)
    assert whole_run(boot, target, again=1).outcomes == first.outcomes
    assert {name for name, _ in shuffled.outcomes.items() ^ first.outcomes.items()} <= (
        ERRATIC_ON_BOCHS)
    assert shuffled.names != first.names


@pytest.mark.parametrize("target", KNOWN_FAILURES)
def test_prove_agrees_on_the_counts(boot, target):
    run = whole_run(boot, target)
    said = subprocess.run(["prove", "--exec", "cat", run.path], capture_output=True,
                          text=True).stdout
    passed, failed, skipped = map(int, re.search(r"(\d+) passed, (\d+) failed, (\d+) skipped",
                                                 assay("grade", run.path).stdout).groups())
    assert "Parse errors" not in said
    assert f"Failed {failed}/{passed + failed + skipped} subtests" in said
    assert f"(less {skipped} skipped subtests: {passed} okay)" in said
