"""What the shares rest on, and what the remainder is called, in all that people read."""

import re
from zoneinfo import ZoneInfo

import pytest
from rich.console import Console

from harmd.commands.stored_period import PeriodRequest
from harmd.commands.what_if import measure
from harmd.config import Settings
from harmd.core.errors import InputError
from harmd.core.results import Alert, Pair, Results, Thevenin
from harmd.core.site import Bus
from harmd.report import document, terminal
from harmd.report.archive import Archive
from harmd.report.basis import basis_sentence
from harmd.store.provenance import record_settings
from harmd.web import api
from harmd.web.pages import Pages
from harmd.web.views import read_view
from tests.web.rows import NOON, bus, closed, shares, words

FULL = bus()
FEEDERS, ONE, INCOMER = (
    Bus(name="pcc", nominal_kv=11, party=FULL.parties[own]) for own in (slice(1, 3), slice(1, 2), slice(1))
)
ON_THE_INCOMER = "an analyser with angles on the incomer would measure the supply's impedance and"


def everyone(basis, **others):
    return (dict.fromkeys(("utility", "stadium", "works", "unmetered"), basis) | others).items()


@pytest.mark.parametrize(
    ("site", "bases", "rest", "better"),
    [
        (FULL, everyone("angles"), "each harmonic's magnitudes and angles.", ""),
        (FULL, everyone("powers"), "each harmonic's P and Q, with", "and narrow the intervals."),
        (FULL, everyone("magnitudes"), "magnitudes alone: they", f"{ON_THE_INCOMER} the utility's share."),
        (FEEDERS, everyone("magnitudes"), "magnitudes alone: they", f"{ON_THE_INCOMER} tell the utility's"),
        (FEEDERS, everyone("angles"), "each harmonic's magnitudes and angles;", "would tell the utility's"),
        (ONE, everyone("magnitudes"), "magnitudes alone", "follows the one metered current"),
        (INCOMER, everyone("angles"), "each harmonic's magnitudes and angles;", "a meter on a feeder"),
        (
            FULL,
            everyone("magnitudes", utility="angles"),
            "each harmonic's magnitudes and angles for utility, and on magnitudes alone for stadium and "
            "works,",
            "an analyser with angles on a feeder",
        ),
        (FULL, [*everyone("angles"), ("works", "magnitudes")], "each", "alone for works (in part)"),
    ],
)
def test_the_sentence(site, bases, rest, better):
    sentence = basis_sentence(site, bases)
    assert sentence.startswith(f"The shares rest on {rest}") and better in sentence
    assert sentence.count(".") == 1


def fill(store, site, **bases):
    record_settings(store, Settings(bus=[site]))
    for n in range(1, 7):
        rows = [row for row in shares(time=NOON + 600 * n) if row.party != "unmetered" or not site.upstream]
        rests = (bases.get(row.party, "magnitudes") if row.share_pct is not None else "" for row in rows)
        store.write(closed([row._replace(basis=basis) for row, basis in zip(rows, rests, strict=True)]))


def shown(store, site):
    """The report, the page and the summary; and the API's answer."""
    with Archive(store.path) as archive:
        view, zone = read_view(archive, site, simulated=False), ZoneInfo("UTC")
        part = document.gather(archive, "pcc", archive.stored_period("pcc"), zone, None, site)
        console = Console(width=500)
        with console.capture() as printed:
            console.print(*terminal.summary("pcc", part))
        page = Pages(Settings(bus=[site])).bus(archive, view, NOON, {"status": "ok"}, {})
        return [words(document.render([part], zone)), words(page), printed.get()], api.shares(view, NOON)


def test_a_bus_of_magnitudes_is_not_said_to_lack_pairs_or_impedances(store):
    fill(store, FULL)
    texts, answer = shown(store, FULL)
    for text in (*texts, answer["rests_on"]):
        assert text.count(basis_sentence(FULL, everyone("magnitudes"))) == 1
        assert not re.search(
            r"\bpairs?\b|(?<!not from )load step|Load steps:|measured impedances|No impedance|upstream", text
        )
    assert {row["basis"] for row in answer["shares"]} == {"magnitudes", ""}
    with pytest.raises(InputError, match="rest wholly or partly on magnitudes"):
        measure(PeriodRequest(store=store.path.parent))


def test_rows_without_a_basis_make_no_claim(store):
    fill(store, FULL, **dict(everyone("")))
    assert not any("The shares rest on" in text for text in shown(store, FULL)[0])


def test_a_customers_copy_names_no_neighbours_meter(store, report):
    fill(store, FULL, utility="angles")
    text = words(report(customer="stadium"))
    assert "magnitudes alone for stadium and other customers" in text and "works" not in text


def test_with_no_incomer_people_read_of_the_upstream_network_and_the_data_of_the_utility(store):
    fill(store, FEEDERS, **dict(everyone("angles")))
    end = NOON + 3600
    store.write(
        Results(
            thevenin=[Thevenin(end, "pcc", "utility", "negative", 5, 0.2, 3, 0.1, 40, "measured", 4, 1)],
            pairs=[Pair(end - 9, "pcc", "works", "utility", True, "", 12)],
            alerts=[Alert(end, "pcc", "utility", "contribution_shift", "5", "raised", "it rose")],
        )
    )
    texts, answer = shown(store, FEEDERS)
    for text in (*texts, answer["sentence"]):
        assert "the upstream network" in text
        assert not re.search(r"(?<!the )(?<!“)utility", text)
    assert texts[0].count("every neighbour or other load") == 1
    assert {row["party"] for row in answer["shares"]} == {"utility", "stadium", "works"}
