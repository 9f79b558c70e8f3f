"""Where things are, and a reading of logs that owes nothing to the command's own."""

import re
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
BUILD = ROOT / "build"
ASSAY = BUILD / "assay"
TWISTED = BUILD / "selftest" / "assay"
SHARED = ROOT.parent / "shared"

BOCHS_MODELS = ["tigerlake", "corei7_skylake_x", "corei7_haswell_4770", "core2_penryn_t9600",
                "p4_prescott_celeron_336", "ryzen"]
QEMU_MODELS = ["max", "Nehalem"]
MACHINES = [("bochs", cpu) for cpu in BOCHS_MODELS] + [("qemu", cpu) for cpu in QEMU_MODELS]
KNOWN_FAILURES = {"bochs": ROOT / "known-failures/bochs-2.7.txt",
                  "qemu": ROOT / "known-failures/qemu-7.2.txt"}

# The suites that the reference model exists for, and its profiles (+ traits) that run them whole.
MODELLED = ["pmu.*", "lbr.*", "bts.*", "pebs.*"]
ALSO_MODELLED = ["debug.btf.*", "debug.debugctl.*"]
MODEL_MACHINES = ["version1", "core2+skid+smis", "nehalem+vmx", "haswell+skid+smis", "skylake",
                  "icelake", "alderlake+vmx", "skymont"]

# On nested-kvm these hang on when KVM next regains control, so a pass there proves nothing.
RACES_ON_NESTED_KVM = {"vmx.timer.zero_exits_at_once", "vmx.interrupt.exits_despite_if",
                       "vmx.debug_rep.breakpoint_only_once"}

# Bochs reads memory here that it has not set, so the result hangs on what ran before.
ERRATIC_ON_BOCHS = {"vmx.operand.register_has_no_displacement"}

# The arguments of a Bochs run of the tests that need risky=on. Each abort uses up a processor.
RISKY = ["--smp", "5", "--option", "risky=on", "vmx.abort.*", "vmx.apic.fetch_exits",
         "vmx.signal.shutdown_*"]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference folder is absent")


def assay(*arguments, program=ASSAY, **keywords):
    return subprocess.run([program, *map(str, arguments)], capture_output=True, text=True,
                          timeout=1800, **keywords)


def catalog(*globs, program=ASSAY):
    lines = assay("list", *globs, program=program).stdout.splitlines()
    return {name: (section, summary) for name, section, summary in (x.split("\t") for x in lines)}


def model_list(what):
    lines = assay("--list", what, program=BUILD / "assay-model").stdout.splitlines()
    return [line.split("\t")[0] for line in lines]


def on_model(boot, machine, *arguments, **options):
    profile, *traits = machine.split("+")
    return boot("model", "--cpu", profile, *(f"--trait={x}" for x in traits), *arguments, **options)


def whole_model_run(boot, profile):
    """It is shuffled, which shows beside the rest that no test rests on another."""
    (machine,) = (x for x in MODEL_MACHINES if x.split("+")[0] == profile.split("+")[0])
    return on_model(boot, machine, *MODELLED, *ALSO_MODELLED, shuffle=len(machine))


def assert_refused(result, *words):
    """Status 2, and one line that says why."""
    assert result.returncode == 2, result.stdout + result.stderr
    assert result.stdout == ""
    assert result.stderr.count("\n") == 1 and result.stderr.startswith("assay: "), result.stderr
    for word in words:
        assert word in result.stderr


@dataclass
class Log:
    text: str
    names: list = field(default_factory=list)
    outcomes: dict = field(default_factory=dict)
    notes: dict = field(default_factory=dict)

    def __post_init__(self):
        pending = ""
        for line in self.text.splitlines():
            if found := re.fullmatch(r"(not )?ok \d+ (\S+)(?: # SKIP (.*))?", line):
                self.names.append(found[2])
                self.outcomes[found[2]] = "fail" if found[1] else "skip" if found[3] else "pass"
                self.notes[found[2]] = pending + (found[3] or "")
                pending = ""
            else:
                pending = "" if line.startswith("# options:") else pending + line + "\n"

    def having(self, outcome):
        return {name for name, seen in self.outcomes.items() if seen == outcome}
