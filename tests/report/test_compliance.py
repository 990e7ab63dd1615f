"""The verdicts in replay's files, the daemon's store and the report."""

import csv

import pytest

from harmd.clock import iso
from harmd.commands.replay.files import replay_files
from harmd.commands.report import write_report
from harmd.commands.stored_period import PeriodRequest
from harmd.config import Settings
from harmd.config.standards import standards_for
from harmd.core.results import Alert, Results
from harmd.daemon.limits_watch import assess_if_due
from harmd.quality.limits.breaches import value_and_limit
from harmd.report.archive import Archive
from harmd.report.compliance import assessed
from harmd.store.database import STORE_FILE, Store
from harmd.store.provenance import record_settings
from tests.quality.limits.stored import START, WEEK, bus, fifth, results, spectrum
from tests.rows import contribution


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / STORE_FILE) as opened:
        yield opened


@pytest.mark.slow
def test_replay_keeps_a_whole_week_apart_from_the_rest(tmp_path, capsys):
    lines = ["time,meter,phase,order,v_rms,i_rms"]
    for n in range(WEEK + 20):
        for order, volts in ((1, 230), (5, 2.3 * (7 if n < 51 else 1))):
            lines.append(f"{iso(START + 600 * (n + 1))},works,L1,{order},{volts},")
    (tmp_path / "week.csv").write_text("\n".join(lines))
    site = bus(nominal_kv=0.23, wiring="1-phase", standards=["en50160"])
    replay_files([tmp_path / "week.csv"], Settings(bus=[site]), tmp_path)

    header, *rows = csv.reader((tmp_path / "compliance.csv").read_text().splitlines())
    assert ",".join(header[:10]) == "bus,party,standard,quantity,phase,order,statistic,value,limit,verdict"
    assert [(row[6], round(float(row[7]), 4), row[9], row[11]) for row in rows if row[5] == "5"] == [
        ("weekly_p95", 7, "fail", iso(START + 600 * WEEK)),
        ("part_week_p95", 1, "insufficient", iso(START + 600 * (WEEK + 20))),
    ]
    alerts = csv.DictReader((tmp_path / "alerts.csv").read_text().splitlines())
    assert [row["state"] for row in alerts if row["kind"] == "limit_breach"] == ["raised"]
    printed = " ".join(capsys.readouterr().out.split())
    assert "EN 50160: fail" in printed
    assert "The edition is that of 2010" in printed
    assert "not class A" in (tmp_path / "report.html").read_text()


def test_a_breach_is_raised_once_and_clears_with_a_margin(store):
    site, done = bus(standards=["en50160"]), 0

    def after(spectra):
        nonlocal done
        store.write(results(spectra, done))
        done += len(spectra)
        with Archive(store.path) as archive:
            found = assess_if_due(archive, site, standards_for(site))
        store.write(found)
        return found

    shares = [
        (600, "works", 80, 7),
        (600, "utility", 20, 7),
        (1200, "works", -900, 5),
        (1200, "utility", 1000, 5),
    ]
    rows = [
        contribution(START + t, party=p, phase="L1", share_pct=s, level_pct=pct) for t, p, s, pct in shares
    ]
    store.write(Results(contributions=rows))
    (alert,) = after([spectrum(7)] * 60).alerts
    assert (alert.kind, alert.state, alert.order) == ("limit_breach", "raised", "5")
    assert "7 % of the voltage, against a limit of 6 %" in alert.message
    assert "there is works, with a share of 80 % (between" in alert.message
    assert not after([spectrum(7)] * 5)
    assert [(row.verdict, row.time) for row in after([spectrum(7)]).compliance] == [
        ("fail", START + 66 * 600)
    ]
    assert not after([None] * WEEK + [spectrum(1)]).alerts
    assert not after([spectrum(5.8)] * WEEK).alerts
    assert [alert.state for alert in after([spectrum(5.6)] * WEEK).alerts] == ["cleared"]
    assert not after([spectrum(5.6)] * 6).alerts


def test_a_long_report_counts_its_weeks_and_shows_the_worst(store, tmp_path):
    record_settings(store, Settings(bus=[bus(standards=["en50160"])]))
    for week in range(7):
        store.write(results([spectrum(7 if week == 1 else 1)] * 60, week * WEEK))
    write_report(PeriodRequest(store=tmp_path), tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text()
    assert f"Weeks: 1 fail, 5 too little data; the worst ends {iso(START + 1200 * WEEK)}" in html
    assert html.count('class="ledger limits"') == 2


def test_the_report_uses_the_recorded_contract_and_minds_its_reader(store, tmp_path):
    contract = tmp_path / "contract.toml"
    contract.write_text(
        'name = "<Deal>"\n[[voltage.band]]\nunchecked = true\norders = { "5" = { over_h = 5 } }\n'
        "[[current.band]]\ntotal = 8"
    )
    parties = [{"name": name, "role": "customer", "meter": name} for name in ("works", "mill")]
    record_settings(store, Settings(bus=[bus(party=parties, standards=[str(contract)])]))
    contract.unlink()
    store.write(results([spectrum(2)] * 60))
    copies = {}
    for customer in (None, "mill"):
        write_report(PeriodRequest(store=tmp_path, customer=customer), tmp_path / "report.html")
        copies[customer] = html = (tmp_path / "report.html").read_text()
        assert '&lt;Deal&gt;</bdi> <i class="soft">unchecked' in html
        assert 'bad">fail' in html
        assert str(tmp_path) not in html
    assert "Current of <bdi>works" in copies[None]
    assert ">works<" not in copies["mill"]


@pytest.mark.slow
@pytest.mark.parametrize(("faulty_windows", "verdict"), [(0, "fail"), (6, "fail"), (500, "insufficient")])
def test_a_miswired_meter_convicts_nobody(store, tmp_path, faulty_windows, verdict):
    site = bus({"demand_a": 100}, fault_level_mva=100, standards=["ieee519-2022"])
    record_settings(store, Settings(bus=[site]))
    store.write(results([spectrum(i_a=30, power=5 + 5j)] * WEEK))
    raised = Alert(START - 600, "pcc", "works", "wiring", "", "raised", "wrong CT ratio")
    store.write(Results(alerts=[raised, raised._replace(time=START + 600 * faulty_windows, state="cleared")]))
    with Archive(store.path) as archive:
        rows = assessed(archive, site, standards_for(site), archive.stored_period("pcc"))
    fifths = {row.quantity: row for row in rows if (row.order, row.statistic) == ("5", "weekly_p95")}
    assert (fifths["current"].verdict, fifths["current"].value) == (verdict, pytest.approx(30))
    assert ("wiring fault" in fifths["current"].note) == bool(faulty_windows)
    assert fifths["voltage"].verdict == "pass"
    write_report(PeriodRequest(store=tmp_path), tmp_path / "report.html")
    assert ("may be reversed" in (tmp_path / "report.html").read_text()) == bool(faulty_windows)


def test_a_value_just_above_its_limit_is_not_worded_as_equal_to_it():
    assert value_and_limit(fifth(bus(), [spectrum(3.001)] * WEEK)) == ("3.001", "3")
    assert value_and_limit(fifth(bus(), [spectrum(3.456)] * WEEK)) == ("3.46", "3")
