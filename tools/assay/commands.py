"""The subcommands. Each takes the parsed arguments and returns the exit status."""

import argparse
import contextlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from . import catalog, foreign, globs, image, known, tap, targets, text, verdict
from .errors import STATUS_CLEAN, NoVerdict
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


def _kernel_options(arguments: argparse.Namespace) -> list[str]:
    wanted = globs.split(arguments.globs)
    others = []
    tests = catalog.read(Path(arguments.kernel or image.beside_command("assay.elf")))
    for option in arguments.option:
        key, _, value = option.partition("=")
        if key == "run":
            wanted += value.split(",")
            continue
        if key == "skip":
            catalog.select(tests, value.split(","))
        if key == "console" and value.partition(",")[0] not in ("com1", "0x3f8"):
            raise NoVerdict(f"'run' listens on com1, so it cannot take {option!r}")
        others.append(option)
    catalog.select(tests, wanted + globs.split(arguments.require))
    return ([f"run={','.join(wanted)}"] if wanted else []) + others


def _expect_files(names: Sequence[str], target: Target, progress: Progress) -> list[str]:
    files = [name for name in names if name != SHIPPED]
    if SHIPPED in names:
        shipped = image.beside_command("known-failures") / f"{target.known_as}.txt"
        if shipped.exists():
            files.append(str(shipped))
        else:
            progress.say(f"assay ships no known failures for {target.name} {target.version}")
    return files


def _target(arguments: argparse.Namespace) -> Target:
    name = arguments.target or targets.default_name()
    for flag in ("cpu_dump", "fault", "trait", "kernel"):
        if getattr(arguments, flag) not in (None, []) and name != "model":
            raise NoVerdict(f"--{flag.replace('_', '-')} needs --target model")
    return targets.TARGETS[name](Machine(
        arguments.cpu, arguments.firmware, arguments.smp, arguments.cpu_dump, arguments.fault,
        arguments.trait, arguments.kernel))


def _open_logs(arguments: argparse.Namespace, stack: contextlib.ExitStack) -> list[TextIO | None]:
    return [stack.enter_context(open(name, "w", encoding="utf-8")) if name else None
            for name in (arguments.log, arguments.emulator_log)]


def _run_foreign(arguments: argparse.Namespace, target: Target) -> int:
    if arguments.expect or arguments.require:
        raise NoVerdict(f"{arguments.kernel} is no assay kernel, so its tests cannot be named")
    with contextlib.ExitStack() as stack:
        status = foreign.run(target, arguments.globs + arguments.option,
                             *_open_logs(arguments, stack))
    return status


def run(arguments: argparse.Namespace) -> int:
    target = _target(arguments)
    iso = target.image()
    if arguments.kernel and not image.holds_assay(iso):
        return _run_foreign(arguments, target)
    options = [*target.options, *_kernel_options(arguments)]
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

    judged = verdict.judge(supervisor.run, expected, globs.split(arguments.require))
    print(*judged.report(), sep="\n")
    return judged.status
