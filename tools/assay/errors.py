"""Exit statuses, and the one error that the command reports."""

STATUS_CLEAN = 0
STATUS_FAILED = 1
STATUS_NO_VERDICT = 2


class NoVerdict(Exception):
    """The command cannot do its job. The message is one line, for the user."""
