"""The subcommands. Each takes the parsed arguments and returns the exit status."""

import argparse
import contextlib
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from . import catalog, files, foreign, globs, image, known, tap, targets, text, verdict
from .errors import STATUS_CLEAN, NoVerdict
from .listener import Listener
from .progress import Progress
from .supervisor import Supervisor
from .targets.base import Machine, Target

SHIPPED = "shipped"


def list_tests(arguments: argparse.Namespace) -> int:
    tests = catalog.read(image.beside_command("assay.elf"))
    for test in catalog.select(tests, globs.split(arguments.globs)):
        print(f"{test.name}\t{test.section}\t{test.summary}")
    return STATUS_CLEAN


def _read_expected(names: Sequence[str]) -> list[known.Entry]:
    return [entry for name in names for entry in known.read(name)]


def grade(arguments: argparse.Namespace) -> int:
    expected = _read_expected(arguments.expect)
    required = globs.split(arguments.require)
    verdicts = []
    for name in arguments.logs:
        runs = tap.read(text.read_lines(name), name)
        for number, run in enumerate(runs, 1):
            title = f"{name}, run {number} of {len(runs)}" if len(runs) > 1 else name
            verdicts.append((title, verdict.judge(run, expected, required)))
    for title, judged in verdicts:
        if len(verdicts) > 1:
            print(f"== {title}")
        print(*judged.report(), sep="\n")
    return max(judged.status for _, judged in verdicts)


def _kernel_options(arguments: argparse.Namespace, kernel: str | None = None,
                    required: Sequence[str] = ()) -> list[str]:
    wanted = globs.split(arguments.globs)
    others = []
    tests = catalog.read(Path(kernel or image.beside_command("assay.elf")))
    for option in arguments.option:
        key, _, value = option.partition("=")
        if key == "run":
            wanted += value.split(",")
            continue
        if key == "skip":
            catalog.select(tests, value.split(","))
        others.append(option)
    catalog.select(tests, wanted + globs.split(required))
    return ([f"run={','.join(wanted)}"] if wanted else []) + others


def _expect_files(names: Sequence[str], target: Target, progress: Progress) -> list[str]:
    found = [name for name in names if name != SHIPPED]
    if SHIPPED in names:
        shipped = image.beside_command("known-failures") / f"{target.known_as}.txt"
        if shipped.exists():
            found.append(str(shipped))
        else:
            progress.say(f"assay ships no known failures for {target.name} {target.version}")
    return found


def _target(arguments: argparse.Namespace) -> Target:
    name = arguments.target or targets.default_name()
    for flag in ("cpu_dump", "fault", "trait", "kernel"):
        if getattr(arguments, flag) not in (None, []) and name != "model":
            raise NoVerdict(f"--{flag.replace('_', '-')} needs --target model")
    return targets.TARGETS[name](Machine(
        arguments.cpu, arguments.firmware, arguments.smp, arguments.cpu_dump, arguments.fault,
        arguments.trait, arguments.kernel))


def _open_logs(arguments: argparse.Namespace, stack: contextlib.ExitStack) -> list[TextIO | None]:
    return [files.open_log(name, stack) for name in (arguments.log, arguments.emulator_log)]


def _run_foreign(arguments: argparse.Namespace, target: Target) -> int:
    if arguments.expect or arguments.require:
        raise NoVerdict(f"{arguments.kernel} is no assay kernel, so its tests cannot be named")
    with contextlib.ExitStack() as stack:
        status = foreign.run(target, arguments.globs + arguments.option,
                             *_open_logs(arguments, stack))
    return status


def _conclude(whole: tap.Run, expected: list[known.Entry], arguments: argparse.Namespace) -> int:
    judged = verdict.judge(whole, expected, globs.split(arguments.require))
    print(*judged.report(), sep="\n")
    return judged.status


def run(arguments: argparse.Namespace) -> int:
    target = _target(arguments)
    iso = target.image()
    if arguments.kernel and not image.holds_assay(iso):
        return _run_foreign(arguments, target)
    options = [*target.options, *_kernel_options(arguments, arguments.kernel, arguments.require)]
    for option in options:
        if re.match(r"console(?!=(com1|0x3f8)(,|$))(=|$)", option):
            raise NoVerdict(f"'run' listens on com1, so it cannot take {option!r}")
    image.bake(iso, options)
    progress = Progress(sys.stderr)
    expected = _read_expected(_expect_files(arguments.expect, target, progress))

    with contextlib.ExitStack() as stack:
        log, emulator_log = _open_logs(arguments, stack)
        supervisor = Supervisor(target, iso, progress, emulator_log)
        progress.announce(f"{target.name} {target.version}, cpu {target.cpu}, {arguments.firmware}")
        try:
            supervisor.complete(options)
        finally:
            progress.clear()
            if log is not None:
                log.writelines(f"{line}\n" for line in supervisor.run.lines())

    return _conclude(supervisor.run, expected, arguments)


def listen(arguments: argparse.Namespace) -> int:
    expected = _read_expected(arguments.expect)
    progress = Progress(sys.stderr)
    listener = Listener(progress)
    with contextlib.ExitStack() as stack:
        log = files.open_log(arguments.log, stack)
        try:
            listener.follow(arguments.device, arguments.baud, arguments.timeout)
        finally:
            progress.clear()
            if log is not None:
                log.writelines(f"{line}\n" for line in listener.run.lines())
    return _conclude(listener.run, expected, arguments)


def make_image(arguments: argparse.Namespace) -> int:
    original = image.beside_command("assay.iso")
    baked = image.bake(original.read_bytes(), _kernel_options(arguments))
    output = Path(arguments.output)
    files.spare_disks(arguments.output)
    if output.exists() and output.samefile(original):
        raise NoVerdict(f"{output} is the image that assay copies from; name another file")
    output.write_bytes(baked)
    return STATUS_CLEAN
