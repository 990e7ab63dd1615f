import pytest

from harmd.core.wording import level, ordinal, share
from harmd.report.axes import ShareAxis
from harmd.report.findings import interval, latest_finding
from tests.web.rows import NOON, SENTENCE, row, shares

FIFTH = "The 5th harmonic is 2.4 % of the fundamental."


def test_the_answer_opens_on_the_largest_harmonic():
    finding = latest_finding(shares())
    assert finding.lead.sentence == SENTENCE
    assert finding.remarks == []
    assert [order.order for order in finding.orders] == ["thd", "5", "7", "11"]


def test_only_the_newest_window_over_all_phases_counts():
    others = [row("works", 99, time=NOON - 600), row("works", 99, phase="L1")]
    assert latest_finding(shares() + others).lead.sentence == SENTENCE
    assert latest_finding(others[1:]) is None


def test_negative_and_assumed_shares_are_called_so():
    seventh = latest_finding(shares()).harmonics[1]
    assert (
        seventh.sentence == "The 7th harmonic is 1.1 % of the fundamental. "
        "Of that, utility causes 80 % (between 76 and 84 %), stadium 40 % and works -20 % (assumed)."
    )
    assert seventh.remarks == ["The share of works is negative: it cancels part of what the others cause."]


@pytest.mark.parametrize(
    ("rows", "sentence"),
    [
        ([row("a", None), row("b", None)], f"{FIFTH} The shares of that are unknown."),
        (
            [row("a", None), row("b", 70)],
            f"{FIFTH} Of that, b causes 70 % (between 66 and 74 %). The share of a is unknown.",
        ),
        (
            [row("a", 70, status="assumed", level=None)],
            "Of the 5th harmonic, a causes 70 % (between 66 and 74 %, assumed).",
        ),
        (
            [row("a", 90), row("unmetered", 10)],
            f"{FIFTH} Of that, a causes 90 % (between 86 and 94 %) and unmetered 10 %.",
        ),
        ([row("unmetered", 0)], f"{FIFTH} Of that, unmetered causes 0 % (between -4 and 4 %)."),
        (
            [row("other customers", 70), row("a", None), row("b", None)],
            f"{FIFTH} Of that, other customers cause 70 % (between 66 and 74 %). 2 other shares are unknown.",
        ),
        (
            [row("a", 90, order="thd")],
            "Total distortion (THD) is 2.4 % of the fundamental. "
            "Of that, a causes 90 % (between 86 and 94 %).",
        ),
        (
            [row(name, pct) for name, pct in zip("abcdef", (70, 40, 20, 3, 2, -35), strict=True)],
            f"{FIFTH} Of that, a causes 70 % (between 66 and 74 %), b 40 %, c 20 % and f -35 %. "
            "2 smaller shares are not named.",
        ),
    ],
)
def test_sentences(rows, sentence):
    assert latest_finding(rows).lead.sentence == sentence


def test_a_close_call_and_poor_coverage_are_pointed_out():
    finding = latest_finding([row("a", 52), row("b", 48, coverage_pct=40.9), row("c", None, coverage_pct=0)])
    assert finding.remarks == [
        "The intervals of a and b overlap: either may be the larger.",
        "Usable readings cover only 40 % of this window.",
    ]


def test_a_share_that_may_be_positive_is_not_said_to_cancel():
    assert latest_finding([row("a", 103), row("b", -3)]).remarks == []


def test_figures():
    assert [ordinal(n) for n in (2, 3, 11, 13, 21, 23)] == ["2nd", "3rd", "11th", "13th", "21st", "23rd"]
    assert [level(pct) for pct in (0.043, 0.999, 12.34)] == ["0.04 %", "1.0 %", "12.3 %"]
    assert share(-0.2) == "0 %"
    assert interval(row("a", 61, 0.2)) == "60 to 62"


def test_the_axis_grows_to_hold_the_intervals_but_not_without_limit():
    assert ShareAxis.holding([row("a", 50)]) == ShareAxis(0, 100)
    assert ShareAxis.holding([row("a", -20, 12), row("b", 120)]) == ShareAxis(-40, 130)
    wild = ShareAxis.holding([row("a", 50, 5000)])
    assert wild == ShareAxis(-100, 200)
    assert wild.span(-4950, 50) == (0, 50, True, False)
