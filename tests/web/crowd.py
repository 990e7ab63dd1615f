"""A made-up bus with twelve parties, and everything that is awkward to show."""

import numpy as np

from harmd.config import Settings
from harmd.core.results import Alert, Contribution, Pair, Results, Thevenin, Window
from harmd.store.provenance import record_settings
from tests.web.rows import AWKWARD, NOON, bus

CUSTOMERS = (
    "stadium", "Northgate rolling mill", "cold store", "tramway", "data centre", "hospital",
    "solar farm", "bakery", "pumping station", "sawmill", AWKWARD,
)  # fmt: skip
BUS = bus(customers=CUSTOMERS)
PARTIES = ("utility", *CUSTOMERS, "unmetered")
LEVELS_PCT = {"3": 0.4, "5": 2.6, "7": 1.4, "11": 0.9, "13": 0.6, "17": 0.3, "thd": 3.2}
ASSUMED = ("cold store", "solar farm")


def settings(**changes):
    return Settings(bus=[BUS], **changes)


def fill(store, windows=72, start=NOON):
    """Windows 20 to 23 are missing, 24 has no shares, and the bakery's meter is silent from 60 on."""
    record_settings(store, settings())
    results = Results()
    for n in (n for n in range(1, windows + 1) if not 20 <= n <= 23):
        results.extend(window(n, start + 600 * n))
    end = start + 600 * windows
    results.thevenin = list(impedances(end))
    for n, moved in enumerate(("stadium", "sawmill + tramway", AWKWARD, "tramway")):
        still = [party for party in PARTIES[:7] if party not in moved]
        results.pairs += [
            Pair(end - 900 + 70 * n, "pcc", moved, party, True, "", 17.3 + n) for party in still
        ]
    results.pairs.append(Pair(end - 99, "pcc", "hospital", "", False, "its sides are not steady", 77.7))
    rose = Alert(end - 3000, "pcc", "stadium", "contribution_shift", "5", "raised", "more than sawmill")
    results.alerts = [
        Alert(end - 4000, "pcc", "", "resonance", "7", "raised", "cold store", None, 2.4, "times"),
        rose._replace(before=4.1, after=9.6, unit="A"),
        Alert(end - 2000, "pcc", "bakery", "silent_meter", "", "raised", 'meter "pcc-7" is silent'),
        Alert(end - 1500, "pcc", AWKWARD, "wiring", "", "raised", f"{AWKWARD} has a reversed CT"),
        Alert(end - 1000, "pcc", AWKWARD, "wiring", "", "cleared", f"no longer seen: {AWKWARD}"),
    ]  # fmt: skip
    store.write(results)


def window(n, time):
    rows, silent = [], 60 <= n <= 72
    for place, (order, level) in enumerate(LEVELS_PCT.items()):
        k = np.arange(len(PARTIES))
        parts = np.array([30, 45, 22, -18, 9, 7, 4, -6, 2, 5, 3, 2, 1.0]) * (
            1 + 0.6 * np.sin(n / 9 + k * (place + 1))
        )
        parts[8] *= not silent
        for party, share in zip(PARTIES, (100 * parts / parts.sum()).tolist(), strict=True):
            guess = party in ASSUMED or n < 6
            margin = 14 if guess else 1 + abs(share) / 15
            figures = (share, share - margin, share + margin, abs(share) * level, abs(share) / 7)
            status = "assumed" if guess else "measured"
            if n == 24 or order == "17" or (silent and party == "bakery"):
                figures, status = (None,) * 5, "unknown"
            now = level * float(1 + 0.25 * np.sin(n / 7))
            rows.append(
                Contribution(
                    time, "pcc", party, "all", order, *figures, status, now, 100.0 * (status != "unknown")
                )
            )
    note = 'meter "pcc-7" gave no readings' if silent else ""
    return Results([Window(time, "pcc", 100.0 * (n != 24), 3.0 * (n == 9), 3.2, note)], rows)  # fmt: skip


def impedances(time):
    for place, party in enumerate(PARTIES[:-1]):
        for order in (3, 5, 7, 11, 13):
            x_ohm = 0.6 * order if party == "utility" else 37.7 * place * order**0.7
            guess = party in ASSUMED or order == 3
            yield Thevenin(
                time, "pcc", party, ("zero", "positive", "negative")[order % 3], order, x_ohm / 9, x_ohm,
                x_ohm * (1.5 if guess else 0.08), 40.0, "assumed" if guess else "measured", 3.0, 3,
            )  # fmt: skip
