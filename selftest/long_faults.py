"""Every command of docs/faults.md, but for those of nested-kvm, which take minutes each."""

import pytest

from test_faults import COMMANDS, assert_reproduces


@pytest.mark.parametrize("command", [x for x in COMMANDS if "--target nested-kvm" not in x])
def test_the_command_shows_the_fault(tmp_path, command):
    assert_reproduces(command, tmp_path)
