"""Prints the speed figures of the docs. Each time is the best of a few runs."""

import argparse
import re
import subprocess
import tempfile
import time
from pathlib import Path

_REPEATS = 3
_ROUNDS = 10000


def timed(assay: Path, *arguments: str) -> tuple[float, str]:
    """The seconds that `assay run` takes, and its log."""
    best = float("inf")
    with tempfile.NamedTemporaryFile("r") as log:
        for _ in range(_REPEATS):
            start = time.monotonic()
            done = subprocess.run([assay, "run", "--log", log.name, *arguments],
                                  capture_output=True, text=True, check=False)
            best = min(best, time.monotonic() - start)
            if done.returncode > 1:
                raise SystemExit(done.stderr.strip())
        return best, log.read()


def bench_whole_run(assay: Path, target: str) -> None:
    empty, _ = timed(assay, "--target", target, "self.fault.is_a_value")
    whole, _ = timed(assay, "--target", target)
    print(f"{target}: a whole run takes {whole:.1f} s, and one trivial test {empty:.1f} s")


def bench_explorer(assay: Path) -> None:
    explorer = ["--target", "bochs", "vmx.explore.nothing_new", "--option"]
    overhead, _ = timed(assay, *explorer, "rounds=1")
    seconds, log = timed(assay, *explorer, f"rounds={_ROUNDS}")
    launches = re.search(r"(\d+) launches", log)
    if launches is None:
        raise SystemExit("the explorer did not finish")
    seconds -= overhead
    print(f"explorer on bochs: {_ROUNDS / seconds:.0f} rounds a second, which with shrinking is "
          f"{int(launches[1]) / seconds:.0f} entries a second")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("assay", type=Path, help="the built command")
    assay = parser.parse_args().assay
    bench_whole_run(assay, "bochs")
    bench_whole_run(assay, "qemu")
    bench_explorer(assay)


if __name__ == "__main__":
    main()
