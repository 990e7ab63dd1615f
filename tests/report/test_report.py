from html import unescape

import pytest

from harmd.commands.report import write_report
from harmd.commands.stored_period import PeriodRequest
from harmd.config import Settings
from harmd.core.errors import InputError
from harmd.core.results import Results
from harmd.report import document
from harmd.report.sections import ReportSection
from harmd.store.provenance import record_settings
from tests.web import crowd
from tests.web.rows import AWKWARD, NOON, SENTENCE, closed, row, shares, words


def test_it_words_a_period_as_the_page_words_a_window(store, report):
    record_settings(store, crowd.settings())
    for n in (1, 2, 6):
        store.write(closed(shares(time=NOON + 600 * n)))
    text = words(report())
    for expected in (
        SENTENCE,
        "works -20 % (assumed)",
        "Shares rest on readings for 50 % of the period. There are none for 3 of its 6 windows",
        "2026-03-02 12:20 UTC to 2026-03-02 12:50 UTC (30 minutes)",
        "stadium 61 % 57 to 65 61 % 61 % 10.0 10.0 1.00 1.00 3 100 / 0 / 0",
    ):
        assert expected in text


def test_without_shares_it_says_why(store, report):
    record_settings(store, crowd.settings())
    store.write(closed([row("stadium", None)], note="no angles"))
    text = words(report())
    assert "No shares could be worked out" in text and "1 window: no angles" in text


def test_a_customers_copy_holds_nothing_of_the_others(store, report, monkeypatch):
    crowd.fill(store)
    others = [party for party in crowd.BUS.parties if party.name not in ("utility", "stadium")]
    secrets = [*(party.name for party in others), *(party.meter for party in others)]
    secrets += [">20.3<", "not steady", "reversed CT", "Silent meter", '" gave no']
    secrets += [">233<"]  # the mill's reactance at the 5th
    careless = ReportSection("pairs-of-all", "A later section", lambda _: pytest.fail("it must be left out"))
    whole = unescape(report())
    monkeypatch.setattr(document, "SECTIONS", (*document.SECTIONS, careless))
    copy = unescape(report(customer="stadium"))
    assert [secret for secret in secrets if secret not in whole] == []
    assert [secret for secret in secrets if secret in copy] == []
    assert "Contribution shift: stadium, 5th harmonic 4.10 to 9.60 A" in words(copy)
    assert "other customers" in copy and "pcc-0" in copy


def test_it_gives_the_settings_of_the_time_and_no_secret(store, report):
    meter = {"name": "pcc-0", "source": "modbus", "host": "meter.test", "profile": "umg-512", "ct_ratio": 80}
    outputs = {
        "influx": {"username": "influx-user", "password": "influx-secret"},
        "web": {"token": "t0ken" * 4},
    }
    for n, dip_pct in enumerate((85, 85, 80), 1):
        record_settings(store, crowd.settings(engine={"dip_pct": dip_pct}, meter=[meter], **outputs))
        store.write(closed(shares(time=NOON + 600 * n)))
    record_settings(store, today := crowd.settings(engine={"dip_pct": 70}))
    text = words(report(settings=today))
    assert "for 2 windows, 2026-03-02 12:00 UTC to 2026-03-02 12:20 UTC" in text
    assert text.index("CT ratio: 80") < text.index("dip threshold: 85") < text.index("changed: Analysis")
    assert "dip threshold: 80 % of nominal" in text and "dip threshold: 70" not in text
    assert not any(secret in text for secret in ("influx-", "t0ken", "meter.test"))
    assert "dip threshold: 85" not in words(report(start="2026-03-02T12:20"))


def test_settings_that_were_not_recorded_are_not_made_up(store, report):
    store.write(closed(shares()))
    with pytest.raises(InputError, match="Give --config"):
        report()
    text = words(report(settings=crowd.settings()))
    assert "Version and settings not recorded" in text and "dip threshold" not in text


def test_dates_are_whole_days_in_the_sites_zone(store, report):
    record_settings(store, crowd.settings(time_zone="Europe/Berlin"))
    store.write(closed(shares(time=NOON + 27 * 86400)))
    text = words(report(start="2026-03-29", end="2026-03-29"))
    assert "2026-03-29 00:00 CET to 2026-03-30 00:00 CEST 23 hours" in text
    assert "2026-03-29 07:50 EDT" in words(report(zone="America/New_York"))


@pytest.mark.slow
def test_a_year_makes_a_file_no_larger_than_a_week_does(store, report):
    record_settings(store, crowd.settings())
    results = Results()
    for n in range(0, 365 * 144, 48):
        results.extend(closed([row("utility", n % 97, time=NOON + 600 * n)]))
    for n in range(7 * 144):
        results.extend(closed([row("utility", n % 97, time=NOON - 600 * (n + 1))]))
    store.write(results)
    assert len(report()) < 1.2 * len(report(end="2026-03-01"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "March"}, '--from is "March", but must be a date'),
        ({"end": "9999-12-31"}, "from 1970 to 2199"),
        ({"start": "2026-03-03", "end": "2026-03-01"}, "no whole ten-minute window"),
        ({"start": "2027-01-01"}, "They run from 2026-03-02T11:50 to 2026-03-02T12:00, UTC"),
        ({"start": "2026-03-29T02:30", "zone": "Europe/Berlin"}, "does not exist in Europe/Berlin"),
        ({"end": "2026-10-25T02:30", "zone": "Europe/Berlin"}, "occurs twice"),
        ({"zone": "Europe/Berln"}, 'Did you mean "Europe/Berlin"'),
        ({"zone": "../x"}, "is not a time zone"),
        ({"bus": "pc"}, 'Did you mean "pcc"'),
        ({"customer": "utility"}, 'no customer "utility"'),
        ({"store": None}, "give --config"),
    ],
)
def test_bad_options_are_explained(store, report, options, message):
    record_settings(store, crowd.settings())
    store.write(closed(shares(AWKWARD)))
    with pytest.raises(InputError, match=message):
        report(**options)


def test_stores_and_files_that_will_not_do_are_explained(store, report, tmp_path):
    with pytest.raises(InputError, match="no results yet"):
        report()
    with pytest.raises(InputError, match="there is no store"):
        report(store=tmp_path / "absent")
    with pytest.raises(InputError, match=r"ends in \.html"):
        write_report(PeriodRequest(store=tmp_path), store.path)
    for name in ("north", "south"):
        store.write(closed(shares(bus=name)))
    with pytest.raises(InputError, match='--bus, from: "north", "south"'):
        report()


def test_a_utility_without_a_meter_is_not_among_the_other_customers(store, report):
    feeders = crowd.bus().model_copy(update={"parties": crowd.bus().parties[1:]})
    record_settings(store, Settings(bus=[feeders]))
    store.write(closed([row("utility", 30), row("stadium", 61), row("works", 9)]))
    assert (
        "stadium causes 61 % (between 57 and 65 %), the upstream network 30 % and other customers 9 %"
        in words(report(customer="stadium"))
    )
