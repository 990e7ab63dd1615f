"""No THD or verdict rests on some of the orders without saying so."""

import csv
import subprocess
import sys

import numpy as np
import pytest

from harmd.clock import iso
from harmd.core.spectrum import FRACTIONS, Spectrum
from harmd.quality.limits.breaches import worst
from tests.quality.limits.stored import START, VOLTS, WEEK, bus, judged

EVERY, ODD = range(1, 51), range(1, 26, 2)


def spectrum(orders, blank=(), pct=0.1):
    """Each harmonic is `pct` of the voltage, and of the current's 100 A."""
    parts = np.tile([1 if h == 1 else np.nan if h in blank else pct / 100 for h in orders], (3, 1))
    short = np.column_stack([100 * parts, 100 * np.sqrt(np.nansum(parts[:, 1:] ** 2, axis=1))])
    short, nothing = np.tile(short, (len(FRACTIONS), 1, 1)), parts * np.nan
    measured = np.array(orders), VOLTS * parts, 100 * parts
    return Spectrum(600, 3, *measured, nothing, nothing, *nothing.T[:2], nothing[0], short, short).pack()


def totals(spectra):
    """Of L1: the THD's and the TDD's, weekly and daily."""
    rows = judged(bus({"demand_a": 100}, fault_level_mva=200, standards=["ieee519-2022"]), spectra)
    return [row for row in rows if (row.order, row.phase) == ("thd", "L1")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spectra", "verdict", "windows", "said"),
    [
        ([spectrum(EVERY)] * WEEK, "pass", WEEK, ""),
        ([spectrum(ODD)] * WEEK, "pass", WEEK, "partial spectrum, of orders 3-25 odd only"),
        ([spectrum(ODD)] * 1007 + [spectrum(EVERY)], "pass", WEEK, "3-25 odd only"),
        ([spectrum((1, 3, 7))] * WEEK, "insufficient", WEEK, "cannot pass without orders 5, 11, 13"),
        ([spectrum(EVERY, [5])] * WEEK, "insufficient", WEEK, "cannot pass without order 5"),
        ([spectrum((1, 3, 7), pct=40)] * WEEK, "fail", WEEK, "of orders 3, 7 only"),
        (
            [spectrum(EVERY, [5])] * 50 + [spectrum(EVERY)] * 958,
            "pass",
            958,
            "50 windows, with order 5 blank",
        ),
        ([spectrum(EVERY, [5]), spectrum(EVERY)] * 504, "insufficient", 504, "too little data"),
        ([spectrum(EVERY, [5]), spectrum(EVERY, [7])] * 504, "insufficient", 0, "orders 5, 7 blank"),
        ([spectrum(EVERY, [5], pct=5), spectrum(EVERY)] * 504, "fail", 504, "order 5 blank"),
    ],
    ids=range(10),
)
def test_a_total_over_some_orders(spectra, verdict, windows, said):
    rows = totals(spectra)
    assert len(rows) == 5
    for row in rows:
        assert (row.verdict, row.coverage_pct) == (verdict, pytest.approx(100 * windows / WEEK))
        assert said in row.note and ("partial" in row.note) == bool(said)


def test_the_row_that_stands_for_a_statistic_says_so_too():
    row = worst(judged(bus(standards=["en50160"]), [spectrum(ODD)] * WEEK))
    assert (row.verdict, row.order != "thd", "partial spectrum" in row.note) == ("pass", True, True)


@pytest.mark.slow
def test_blanks_in_an_export_show_in_every_result(tmp_path):
    """Rows are a minute apart, and the 5th is blank for all but a minute of the second window."""
    names = [f"U H{h} L{p} [V]" for p in "123" for h in range(1, 41)]
    lines = ["Time," + ",".join(names)]
    for minute in range(1, 41):
        cells = ["230", *["0.2"] * 3, "" if 11 < minute <= 30 else "5", *["0.2"] * 35]
        lines.append(",".join([iso(START + 60 * minute), *cells * 3]))
    (tmp_path / "m.csv").write_text("\n".join(lines) + "\n")
    party = '[[bus.party]]\nname = "works"\nrole = "customer"\nmeter = "m"\n'
    (tmp_path / "site.toml").write_text(f'[[bus]]\nname = "lv"\nnominal_kv = 0.4\n{party}')
    command = ["replay", tmp_path / "m.csv", "-c", tmp_path / "site.toml", "--out", tmp_path / "out"]
    done = subprocess.run(
        [sys.executable, "-m", "harmd", *command], capture_output=True, text=True, check=True
    )

    def rows(name):
        return list(csv.DictReader((tmp_path / "out" / f"{name}.csv").read_text().splitlines()))

    assert [row["thd_orders"] for row in rows("windows")] == ["2-40", "2-4, 6-40", "2-4, 6-40", "2-40"]
    assert ["THD lacks order 5" in row["note"] for row in rows("windows")] == [False, True, True, False]
    assert [row["harmonics"] for row in rows("indices") if row["phase"] == "L1"] == ["39", "38", "38", "39"]
    thd = next(row for row in rows("compliance") if (row["standard"], row["order"]) == ("EN 50160", "thd"))
    assert float(thd["coverage_pct"]) == pytest.approx(200 / WEEK, abs=0.01)
    assert "In 2 of 4 windows the THD is of a partial spectrum" in " ".join(done.stdout.split())
    assert "the THD is of a partial spectrum" in (tmp_path / "out" / "report.html").read_text()
