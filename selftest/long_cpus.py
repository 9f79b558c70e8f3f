"""`make test-cpus`: no real 64-bit processor's readings make a suite fail on the model."""

import csv

import pytest

from support import MODELLED, SHARED, catalog, needs_shared


def rows():
    if not SHARED.is_dir():
        return [{"file": "none"}]
    with open(SHARED / "cpus/expected.tsv") as table:
        return [row for row in csv.DictReader(table, delimiter="\t") if row["long_mode"] == "1"]


@needs_shared
@pytest.mark.parametrize("row", rows(), ids=lambda row: row["file"])
def test_the_suites_pass(boot, row):
    run = boot("model", "--cpu-dump", str(SHARED / "cpus" / row["file"]), *MODELLED)
    assert run.names == list(catalog(*MODELLED)), run.stderr
    assert not run.having("fail") and "restart" not in run.text, run.stdout
    assert ("pmu.exact.calls" in run.having("pass")) == (row["perfmon"] != "0")
    if row["perfmon"] != "0":
        counters = int(row["gp_mask"], 16) | int(row["fixed_mask"], 16) << 32
        assert f"counters {counters:#x}," in run.text
