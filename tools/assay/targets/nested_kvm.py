"""Debian's Linux and QEMU/KVM inside Bochs: a second VMX, on a machine that has none."""

import dataclasses
import re
from pathlib import Path

from ..errors import NoVerdict
from ..image import beside_command
from . import base
from .bochs import Bochs

_CONSOLE = "console"
# In mk/nested-kvm-init.sh, which the CD holds uncompressed.
_CPUS = b"nested_kvm_cpus='%-3d'"


class NestedKvm(Bochs):
    name = "nested-kvm"
    slowness = 6

    _default_cpu = "corei7_skylake_x"
    _memory_mib = 512
    # Linux needs more instructions between two timer ticks than assay does, and it reads MSRs that
    # Bochs lacks.
    _instructions_per_second = 200_000_000
    _ignore_bad_msrs = True
    # Bochs calls every VM exit an error.
    _more_settings = (f"com2: enabled=1, mode=file, dev={_CONSOLE}", "error: action=ignore")

    def __init__(self, machine: base.Machine) -> None:
        # KVM's processors share one of Bochs, which is much faster with one.
        super().__init__(dataclasses.replace(machine, smp=1))
        iso = beside_command("nested-kvm.iso", built_by="make nested-kvm")
        if iso.stat().st_mtime < beside_command("assay.elf").stat().st_mtime:
            raise NoVerdict(f"{iso} is older than the kernel; 'make nested-kvm' builds it")
        self._image = iso.read_bytes().replace(_CPUS % 1, _CPUS % machine.smp)
        found = re.search(rb"vmlinuz-(\d+\.\d+)", self._image)
        self.version = found[1].decode() if found else "unknown"

    def image(self) -> bytes:
        return self._image

    def log(self, folder: Path) -> str:
        """Bochs's messages, then those of Linux and QEMU."""
        console = folder / _CONSOLE
        return super().log(folder) + (console.read_text(errors="replace") if console.exists()
                                      else "")

    def ending(self, status: int, log: str) -> base.Ending:
        qemu = re.search(r"QEMU exited with status (\d+)", log)
        if qemu is not None:
            return base.Ending(qemu[1] == "0", "" if qemu[1] == "0" else qemu[0])
        panic = re.search(r"Kernel panic.*\S", log)
        return base.Ending(False, panic[0] if panic else super().ending(status, log).last_words)
