"""Made-up buses and results, with figures that are easy to recognise."""

import re
from html import unescape

from harmd.core.results import Contribution, Results, Window
from harmd.core.site import Bus

NOON = 1772452800.0  # 2026-03-02T12:00:00Z
SENTENCE = (
    "The 5th harmonic is 2.4 % of the fundamental. "
    "Of that, stadium causes 61 % (between 57 and 65 %), utility 30 % and works 9 %."
)
AWKWARD = '<b>A&B "x", =1+1</b>'


def bus(name="pcc", customers=("stadium", "works")):
    parties = [{"name": "utility", "role": "utility", "meter": f"{name}-incomer"}]
    parties += [{"name": c, "role": "customer", "meter": f"{name}-{n}"} for n, c in enumerate(customers)]
    return Bus(name=name, nominal_kv=11, party=parties)


def row(party, share, spread=4, *, order="5", level=2.4, **changes):
    low, high = (None, None) if share is None else (share - spread, share + spread)
    status = "unknown" if share is None else "measured"
    made = Contribution(NOON, "pcc", party, "all", order, share, low, high, 10.0, 1.0, status, level, 100.0)
    return made._replace(**changes)


def shares(stadium="stadium", **changes):
    return [
        row("utility", 30, **changes),
        row(stadium, 61, **changes),
        row("works", 9, **changes),
        row("unmetered", 0.2, 1, **changes),
        row("utility", 80, order="7", level=1.1, **changes),
        row(stadium, 40, order="7", level=1.1, **changes),
        row("works", -20, 12, order="7", level=1.1, status="assumed", **changes),
        row("utility", None, order="11", level=0.3, **changes),
        row(stadium, None, order="11", level=0.3, **changes),
        row("works", None, order="11", level=0.3, **changes),
        row("utility", 39, order="thd", level=2.7, **changes),
        row(stadium, 57, order="thd", level=2.7, **changes),
        row("works", 4, order="thd", level=2.7, **changes),
    ]


def closed(rows, note=""):
    return Results([Window(rows[0].time, rows[0].bus, 100.0, 0.0, 2.7, note)], rows)


def words(html):
    """What a reader sees, on one line."""
    bare = re.sub(r"</?(?:span|b|bdi|i)\b[^>]*>", "", re.sub(r"(?s)<style>.*?</style>", "", html))
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", bare)).split())
