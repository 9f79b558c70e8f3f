"""What the command and the kernel accept, for the man page and for bash completion."""

import argparse
import re
from pathlib import Path

_OPTIONS = Path(__file__).resolve().parent.parent / "kernel/options.c"


def actions(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    """Its flags and positional arguments, but for hidden ones and the choice of a subcommand."""
    return [action for action in parser._actions if action.help != argparse.SUPPRESS
            and not isinstance(action, argparse._SubParsersAction)]


def subcommands(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    return {name: subparser for action in parser._actions
            if isinstance(action, argparse._SubParsersAction)
            for name, subparser in action.choices.items()}


def placeholder(action: argparse.Action) -> str:
    """What stands for its value in the help; nothing if it takes none."""
    if action.nargs == 0:
        return ""
    if action.choices:
        return "|".join(map(str, action.choices))
    return str(action.metavar or action.dest.upper())


def kernel_options() -> dict[str, str]:
    """Each option's name, and its form as the kernel gives it after a mistake."""
    return dict(re.findall(r'\{"(\w+)", set_\w+,\s*"(.*)"\}', _OPTIONS.read_text()))
