"""Writes docs/faults.md from the known-failure files.

A comment that opens a paragraph of such a file is a heading. An entry is one fault, unless its rule
starts with "likewise", which joins it to the fault before. Comments that start with "#:" say more,
and hold up to the next blank line:

    #: with ARGUMENTS    what `assay run` needs to show these faults, such as --smp 2
    #: one fault         these entries are one fault, and the first stands for it
    #: unlisted          these repeat other entries, or are not this emulator's own
"""

import argparse
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

_TITLES = {"bochs": "Bochs {}", "qemu": "QEMU {}", "nested-kvm": "KVM of Linux {}"}
_ENTRY = re.compile(r"(\S+) # (\S+): (.+\.) (?:Witness: (.+)\.|No witness\.)")

_INTRODUCTION = """\
# Faults found

`make faults` writes this page from [the known-failure files](../known-failures), which name every
test that a fault fails. Each command ends with status 1, and prints the value expected and the
value seen. `make test-faults` runs those for Bochs and QEMU.

A row gives the section of the manual's 2008 edition (`later` for a newer feature), the rule, and
then what happens instead. Where it has no witness, only assay's reading of the manual stands behind
it. KVM has run only [inside Bochs](usage.md#the-command), so the page has only those of its faults
that Bochs alone does not show or explain. Their commands need `make nested-kvm`, and their tests
have been seen to fail in a whole run, not one by one.
"""


@dataclass(frozen=True)
class Fault:
    target: str
    heading: str
    glob: str
    section: str
    text: str
    witness: str
    arguments: Sequence[str]

    @property
    def command(self) -> str:
        return shlex.join(["assay", "run", "--target", self.target, *self.arguments, self.glob])


@dataclass
class _Paragraph:
    heading: list[str] = field(default_factory=list)
    arguments: list[str] = field(default_factory=list)
    one_fault: bool = False
    unlisted: bool = False
    entries: int = 0
    faults: int = 0

    def follow(self, directive: str) -> None:
        if directive == "one fault":
            self.one_fault, self.faults = True, 0
        elif directive == "unlisted":
            self.unlisted = True
        elif directive.startswith("with "):
            self.arguments = shlex.split(directive.removeprefix("with "))
        else:
            raise ValueError("expected 'with ARGUMENTS', 'one fault' or 'unlisted' after '#:'")

    def lists(self, text: str) -> bool:
        """Counts an entry, and says whether it is a fault of its own."""
        listed = not (self.unlisted or text.startswith("likewise")
                      or self.one_fault and self.faults)
        self.entries += 1
        self.faults += listed
        return listed


def _target_and_version(path: Path) -> tuple[str, str]:
    target, _, version = path.stem.rpartition("-")
    return target, version


def faults_in(path: Path) -> Iterator[Fault]:
    target, _ = _target_and_version(path)
    paragraph, heading = _Paragraph(), ""
    for number, line in enumerate(path.read_text().splitlines(), 1):
        try:
            if not line.strip():
                paragraph = _Paragraph()
            elif line.startswith("#:"):
                paragraph.follow(line[2:].strip())
            elif line.startswith("#"):
                if not paragraph.entries:
                    paragraph.heading.append(line[1:].strip())
            elif entry := _ENTRY.fullmatch(line):
                heading = " ".join(paragraph.heading) or heading
                if paragraph.lists(entry[3]):
                    yield Fault(target, heading, entry[1], entry[2], entry[3], entry[4] or "",
                                paragraph.arguments)
            else:
                raise ValueError("expected 'GLOB # SECTION: rule. What is seen. Witness: who.'")
        except ValueError as error:
            raise ValueError(f"{path}:{number}: {error}") from None


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _prose(text: str) -> str:
    return re.sub(r"[*<]", r"\\\g<0>", text)


def _table(path: Path) -> Iterator[str]:
    target, version = _target_and_version(path)
    faults = list(faults_in(path))
    title = _TITLES.get(target, f"{target} {{}}").format(version)
    yield f"## {title}: {len(faults)} fault{'s' * (len(faults) != 1)}\n"
    yield _row("Section", "Rule, and what is seen", "Witness", "Command")
    yield "|---|---|---|---|"
    heading = ""
    for fault in faults:
        if fault.heading != heading:
            heading = fault.heading
            yield _row("", f"**{_prose(heading)}**", "", "")
        yield _row(fault.section, _prose(fault.text[0].upper() + fault.text[1:]),
                   _prose(fault.witness), f"`{fault.command}`")
    yield ""


def page(files: Sequence[Path]) -> str:
    # KVM comes last, since its part rests on that of Bochs.
    ordered = sorted(files, key=lambda path: ("kvm" in path.name, path.name))
    return "\n".join([_INTRODUCTION, *(line for path in ordered for line in _table(path))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="PAGE")
    arguments = parser.parse_args()
    try:
        arguments.output.write_text(page(arguments.files))
    except (ValueError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
