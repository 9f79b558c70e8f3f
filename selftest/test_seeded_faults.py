"""Each defect that the reference model can seed is caught, and each test catches one."""

import pytest

from support import MODELLED, ROOT, catalog, model_list, on_model, whole_model_run

LINES = (ROOT / "selftest/seeded_faults.txt").read_text().splitlines()
ROWS = [line.split() for line in LINES if line and not line.startswith("#")]


def test_every_fault_has_a_row():
    assert [row[0] for row in ROWS] == model_list("faults")


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_a_seeded_fault_is_caught(boot, row):
    fault, machine, *globs = row
    run = on_model(boot, machine, "--fault", fault, *globs)
    assert run.names and run.status == 1, run.stderr
    assert run.having("pass") == set()
    assert "restart" not in run.text and "timeout" not in run.text
    assert run.having("fail") <= whole_model_run(boot, machine).having("pass")
    # A glob may also match tests of what this profile lacks.
    assert run.having("skip") <= whole_model_run(boot, machine).having("skip")


def test_no_test_is_beyond_every_fault(boot):
    caught = set().union(*(on_model(boot, machine, "--fault", fault, *globs).having("fail")
                           for fault, machine, *globs in ROWS))
    assert sorted(set(catalog(*MODELLED)) - caught) == []
