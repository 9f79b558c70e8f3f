"""The reference model: QEMU, with a program of ours in the place of the Intel PMU that it lacks."""

import subprocess
from pathlib import Path

from ..errors import NoVerdict
from ..image import beside_command
from . import base

_PREFIX = "assay-model: "


class Model(base.Target):
    name = "model"
    slowness = 4

    def __init__(self, machine: base.Machine) -> None:
        if machine.firmware != "bios" or machine.smp != 1:
            raise NoVerdict("the model has one CPU and no UEFI firmware")
        qemu = base.find_program("qemu-system-x86_64", "qemu-system-x86")
        self._qemu_version = base.version_in(base.ask([qemu, "--version"]))
        self.version = f"on qemu {self._qemu_version}"
        self.cpu = machine.cpu or machine.cpu_dump or "skylake"
        self._kernel = Path(machine.kernel) if machine.kernel else beside_command("assay.elf")
        self._command = [str(beside_command("assay-model")),
                         *(f"--fault={name}" for name in machine.faults),
                         *(f"--trait={name}" for name in machine.traits)]
        if machine.cpu is not None:
            self._command.append(f"--cpu={machine.cpu}")
        dump = machine.cpu_dump
        self._check([] if dump is None else [f"--cpu-dump={dump}"])
        if dump is not None:
            self._command.append(f"--cpu-dump={Path(dump).absolute()}")

    def _check(self, more: list[str]) -> None:
        done = subprocess.run([*self._command, *more, f"--kernel={self._kernel}", "--check"],
                              stdin=subprocess.DEVNULL, capture_output=True, text=True,
                              errors="replace", check=False)
        if done.returncode:
            raise NoVerdict(base.last_line(done.stderr).removeprefix(_PREFIX))

    @property
    def known_as(self) -> str:
        """All but the PMU is QEMU's, and so are the faults."""
        return f"qemu-{self._qemu_version}"

    def image(self) -> bytes:
        return self._kernel.read_bytes()

    def prepare(self, folder: Path) -> list[str]:
        return [*self._command, f"--kernel={base.IMAGE}", f"--serial={base.SERIAL}"]

    def ending(self, status: int, log: str) -> base.Ending:
        return base.Ending(status == 0,
                           "" if status == 0 else base.last_line(log).removeprefix(_PREFIX))
