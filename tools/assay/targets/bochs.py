"""Bochs, with no display and no network."""

import re
from pathlib import Path

from ..errors import NoVerdict
from . import base

_LOG = "bochs.log"


class Bochs(base.Target):
    name = "bochs"

    _default_cpu = "tigerlake"
    _memory_mib = base.MEMORY_MIB
    # Emulated time is counted in instructions. A low rate keeps the waits for the UART and in the
    # BIOS short; the kernel's default timeout is still 20 million instructions.
    _instructions_per_second = 4_000_000
    _ignore_bad_msrs = False
    _more_settings: tuple[str, ...] = ()

    def __init__(self, machine: base.Machine) -> None:
        if machine.firmware != "bios":
            raise NoVerdict(f"{self.name} has no UEFI firmware; use --target qemu")
        self._program = base.find_program("bochs", "bochs")
        self._smp = machine.smp
        self.cpu = machine.cpu or self._default_cpu
        about = base.ask([self._program, "--help", "cpu"])
        self.version = base.version_in(about)
        models = re.findall(r"^[a-z0-9_]+$", about, re.MULTILINE)
        if models and self.cpu not in models:
            raise NoVerdict(f"bochs has no CPU {self.cpu!r}; it has {', '.join(models)}")

    def prepare(self, folder: Path) -> list[str]:
        settings = [
            f"megs: {self._memory_mib}",
            f"cpu: model={self.cpu}, count={self._smp}, ips={self._instructions_per_second}, "
            f"ignore_bad_msrs={self._ignore_bad_msrs:d}, reset_on_triple_fault=0",
            "romimage: file=$BXSHARE/BIOS-bochs-latest, options=fastboot",
            f"ata0-master: type=cdrom, path={base.IMAGE}, status=inserted",
            "boot: cdrom",
            f"com1: enabled=1, mode=file, dev={base.SERIAL}",
            "clock: sync=none, time0=1200000000",
            "display_library: term",
            "sound: driver=dummy",
            "speaker: enabled=0",
            f"log: {_LOG}",
            "panic: action=fatal",
            *self._more_settings,
        ]
        (folder / "bochsrc").write_text("\n".join(settings) + "\n")
        # Debian's build starts in the debugger, and goes back there when the CPU stops.
        (folder / "commands").write_text("continue\nquit\n")
        return [self._program, "-q", "-f", "bochsrc", "-rc", "commands"]

    def log(self, folder: Path) -> str:
        path = folder / _LOG
        return path.read_text(errors="replace") if path.exists() else super().log(folder)

    def ending(self, status: int, log: str) -> base.Ending:
        panics = re.findall(r">>PANIC<< *(.*)", log)
        words = panics[0] if panics else base.last_line(log)
        return base.Ending(bool(re.search(r"3rd \(\d+\) exception|soft power off", words)), words)
