"""Packs tools/assay as one executable zip file. Unlike zipapp's, it holds no times and no modes."""

import argparse
import zipfile
from pathlib import Path

_MAIN = b"import assay.cli\nassay.cli.main()\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="under tools/assay")
    parser.add_argument("--version", required=True)
    parser.add_argument("--interpreter", required=True, help="what follows #!")
    parser.add_argument("-o", "--output", required=True, type=Path)
    arguments = parser.parse_args()

    members = {str(path.relative_to("tools")): path.read_bytes() for path in arguments.files}
    members |= {"__main__.py": _MAIN, "assay/VERSION": f"{arguments.version}\n".encode()}
    # A command that is running keeps reading the old file.
    unfinished = arguments.output.with_suffix(".new")
    unfinished.parent.mkdir(parents=True, exist_ok=True)
    with unfinished.open("wb") as output:
        output.write(f"#!{arguments.interpreter}\n".encode())
        with zipfile.ZipFile(output, "w") as archive:
            for name in sorted(members):
                archive.writestr(zipfile.ZipInfo(name), members[name])
    unfinished.chmod(0o755)
    unfinished.replace(arguments.output)


if __name__ == "__main__":
    main()
