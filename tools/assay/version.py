"""The release that this command belongs to."""

import functools
import pkgutil
from pathlib import Path


@functools.cache
def version() -> str:
    """The build puts VERSION into the package. In the source tree it is at the top."""
    try:
        return (pkgutil.get_data(__package__, "VERSION") or b"").decode().strip()
    except OSError:
        return (Path(__file__).parents[2] / "VERSION").read_text().strip()
