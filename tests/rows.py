"""Made-up result rows, for tests of what stores and sends them."""

from harmd.core.results import (
    Alert,
    Compliance,
    Contribution,
    Indices,
    Pair,
    Results,
    Survey,
    Thevenin,
    Window,
)

TIME = 1772431800.0  # 2026-03-02T06:10:00Z


def contribution(time=TIME, **changes):
    row = Contribution(
        time, "pcc", "stadium", "all", "5", 61.5, 57.0, 65.0, 90.0, None, "measured", 2.4, 100.0, "angles"
    )
    return row._replace(**changes)


def compliance(time=TIME, **changes):
    row = Compliance(
        time, "pcc", "stadium", "IEEE 519-2022", "current", "L1", "5", "weekly_p95", 7.5, 7.0, "fail",
        time - 604800, 100.0, "sourced", "IL 90 A from demand_a", edition="2022",
    )  # fmt: skip
    return row._replace(**changes)


def one_of_each(time=TIME, bus="pcc", party="stadium"):
    return Results(
        windows=[Window(time, bus, 100.0, 0.0, 2.9, "")],
        contributions=[contribution(time, bus=bus, party=party)],
        live=[contribution(time, bus=bus, party=party, share_pct=60.0)],
        thevenin=[Thevenin(time, bus, party, "negative", 5, 0.2, 3.0, 0.1, None, "assumed", 4.0, 7)],
        pairs=[Pair(time - 0.2, bus, "works", party, True, "", 12.0)],
        alerts=[Alert(time, bus, party, "contribution_shift", "", "raised", f"{party} rose")],
        compliance=[compliance(time, bus=bus, party=party)],
        indices=[Indices(time, bus, party, "all", 100.0, 4, 11, thd_v_pct=2.9)],
        surveys=[Survey(time, bus, party, b"spectrum")],
    )
