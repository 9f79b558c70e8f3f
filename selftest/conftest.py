"""A fixture that boots each configuration once, and the order of the tests."""

import fcntl
import hashlib
import json
import os

import pytest

from support import ASSAY, Log, assay


class Boot(Log):
    """The log of one `assay run`, with what else the command left."""

    def __init__(self, folder):
        self.path = folder / "log"
        self.emulator_log = folder / "emulator"
        self.status, self.stdout, self.stderr = json.loads((folder / "result").read_text())
        super().__init__(self.path.read_text() if self.path.exists() else "")


@pytest.fixture(scope="session")
def boot(tmp_path_factory):
    """boot(target, globs and flags..., option=value...) is shared between tests and workers."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def run(target, *arguments, program=ASSAY, env=None, again=0, **options):
        words = ["run", "--target", target, *arguments]
        for key, value in options.items():
            words += ["--option", key if value is True else f"{key}={value}"]
        folder = base / hashlib.sha256(repr((program, words, env, again)).encode()).hexdigest()[:16]
        folder.mkdir(exist_ok=True)
        with open(folder / "lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / "result").exists():
                done = assay(*words, "--log", folder / "log", "--emulator-log", folder / "emulator",
                             program=program, env={**os.environ, **(env or {})})
                (folder / "result").write_text(
                    json.dumps([done.returncode, done.stdout, done.stderr]))
        return Boot(folder)

    return run


@pytest.fixture(scope="session")
def nested(boot):
    """A whole run on KVM inside Bochs."""
    return boot("nested-kvm", "--smp", "2", "--expect", "shipped")


def pytest_collection_modifyitems(items):
    """The nested run takes minutes. One worker starts on it while the other does the rest.

    A test that sums up the runs of others comes last, when it need not wait for them.
    """
    items.sort(key=lambda item: (any(item.iter_markers("sums_up")),
                                 "nested" not in item.fixturenames))


@pytest.fixture(scope="session")
def bare_bios(tmp_path_factory):
    """An environment in which Bochs boots a BIOS with no ACPI that leaves VMX unlocked."""
    base = tmp_path_factory.getbasetemp()
    share = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "bare-bios"
    share.mkdir(exist_ok=True)
    for name, target in (("BIOS-bochs-latest", "BIOS-bochs-legacy"),
                         ("VGABIOS-lgpl-latest", "VGABIOS-lgpl-latest")):
        try:
            (share / name).symlink_to(f"/usr/share/bochs/{target}")
        except FileExistsError:
            pass
    return {"BXSHARE": str(share)}
