"""The last line of `make test`.

It is a plugin because the process that directs the workers never loads conftest.py.
"""


def pytest_unconfigure(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter is None or hasattr(config, "workerinput"):
        return
    passed, failed, errors, skipped = (len(reporter.stats.get(key, []))
                                       for key in ("passed", "failed", "error", "skipped"))
    if skipped:
        print(f"{skipped} checks were skipped, for the reasons above")
    print(f"{passed} passed, {failed + errors} failed")
