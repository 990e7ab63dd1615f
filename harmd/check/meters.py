"""Says what one meter gave, and what was wrong with it."""

from collections.abc import Iterable
from itertools import pairwise
from statistics import median_low

import numpy as np

from harmd.check.clocks import against_host
from harmd.check.listening import PASSING_REASONS, Heard
from harmd.check.report import Remark, note, ok, wrong
from harmd.engine.frames import PHASES, Detail, Flag

GIVES = {
    Detail.PHASORS: "magnitudes and angles",
    Detail.POWERS: "magnitudes, P and Q, but no angles",
    Detail.MAGNITUDES: "magnitudes only",
}


def describe_meter(heard: Heard, seconds: float, if_silent: str) -> list[Remark]:
    """`if_silent` is the way out for a meter that gave nothing, not even a failure."""
    if heard.excuse and not heard.batches:
        return [note(f"{heard.excuse}, so it was not read.")]
    if not heard.batches:
        details = [detail for reason, detail in heard.details.items() if reason != "retained"]
        causes = [wrong(f"No reading: {detail.rstrip('.')}.") for detail in details]
        return causes or [wrong(f"No reading came in {seconds:g} s. {if_silent}")]
    return [
        *_gives(heard, seconds),
        *_failures(heard),
        *_flags(heard),
        *_repeats(heard),
        *against_host(heard),
    ]


def detail_of(heard: Heard) -> Detail:
    return min(frames.detail for frames in heard.batches)


def orders_of(heard: Heard) -> set[int]:
    """Those that had both a voltage and a current."""
    return {
        order
        for frames in heard.batches
        for order in frames.orders[np.isfinite(frames.voltage + frames.current).any(axis=(0, 1))].tolist()
    }


def phases_of(heard: Heard) -> set[int]:
    """Those that had both a voltage and a current."""
    return {
        phase
        for frames in heard.batches
        for phase in np.flatnonzero(np.isfinite(frames.voltage + frames.current).any(axis=(0, 2))).tolist()
    }


def period_s(heard: Heard) -> float | None:
    """The first interval is left out where it can be, as the first reading may be an old one."""
    intervals = [later - earlier for earlier, later in pairwise(sorted(heard.times))]
    return median_low(intervals[1:] or intervals) if intervals else None


def spell_orders(orders: Iterable[int]) -> str:
    ranked = sorted(orders)
    for step, kind in ((1, "orders"), (2, "odd orders" if ranked[0] % 2 else "even orders")):
        if len(ranked) > 3 and ranked == list(range(ranked[0], ranked[-1] + 1, step)):
            return f"{kind} {ranked[0]} to {ranked[-1]}"
    return ("orders " if len(ranked) > 1 else "order ") + ", ".join(map(str, ranked))


def _gives(heard: Heard, seconds: float) -> list[Remark]:
    orders = orders_of(heard)
    if not orders:
        return [
            wrong("It answers, but no order has both a voltage and a current. Check its profile or mapping.")
        ]
    phases, period = ", ".join(PHASES[phase] for phase in sorted(phases_of(heard))), period_s(heard)
    pace = f", every {period:.3g} s" if period else ""
    remarks = [ok(f"It gives {GIVES[detail_of(heard)]}: {spell_orders(orders)} on {phases}{pace}.")]
    if 1 in orders:
        remarks.append(ok(f"Its fundamental reads {_fundamental(heard)}."))
    else:
        remarks.append(wrong("It gives no fundamental, which harmd needs. Check its profile or mapping."))
    if period is None:
        remarks.append(
            note(
                f"Only one reading came in {seconds:g} s: the meter is slow, or has stopped. Raise --seconds."
            )
        )
    return remarks


def _fundamental(heard: Heard) -> str:
    """To be held against the meter's own display."""
    frames = next(frames for frames in reversed(heard.batches) if frames.orders[0] == 1)
    volts, amps = (
        " / ".join(f"{x:.1f}" if np.isfinite(x) else "-" for x in np.abs(values[-1, :, 0]))
        for values in (frames.voltage, frames.current)
    )
    return f"{volts} V and {amps} A"


def _failures(heard: Heard) -> list[Remark]:
    remarks = []
    for reason, count in heard.failures.items():
        if reason not in PASSING_REASONS:
            remark = wrong if count >= len(heard.times) else note
            detail = heard.details[reason].rstrip(".")
            remarks.append(remark(f"{count} of {count + len(heard.times)} readings failed: {detail}."))
    return remarks


def _flags(heard: Heard) -> list[Remark]:
    flags, remarks = np.concatenate([frames.flags for frames in heard.batches]), []
    for flag, what, way_out in (
        (Flag.TORN, "torn by a refresh of the meter, and teach no impedance", "Read fewer orders."),
        (Flag.EVENT, "flagged as a dip or swell, and are left out", "Check the meter's nominal voltage."),
    ):
        if count := np.count_nonzero(flags & flag):
            text = f"{count} of {len(flags)} readings were {what}."
            remarks.append(wrong(f"{text} {way_out}") if count == len(flags) > 1 else note(text))
    return remarks


def _repeats(heard: Heard) -> list[Remark]:
    """A live bus never gives the same voltages and currents twice."""
    readings = [
        voltage.tobytes() + current.tobytes()
        for frames in heard.batches
        for voltage, current in zip(frames.voltage, frames.current, strict=True)
    ]
    if not (count := sum(one == following for one, following in pairwise(readings))):
        return []
    return [
        note(
            f"{count} of {len(readings)} readings repeat the one before: it is read faster than it "
            "refreshes, or its values are frozen. Read it no faster than it refreshes (interval_s)."
        )
    ]
