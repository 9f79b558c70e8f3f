"""Exit statuses, and the one error that the command reports."""

STATUS_CLEAN = 0
STATUS_FAILED = 1
STATUS_NO_VERDICT = 2


class NoVerdict(Exception):
    """The command cannot do its job. The message is one line, for the user."""


def describe(error: NoVerdict | OSError) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)
