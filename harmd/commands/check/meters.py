"""Judges what the meters gave: each one alone, then those of a bus together.

A meter's remarks say what it gives, what failed and whether its clock is right. A bus's say what its meters
make possible, and whether their wiring and clocks agree.
"""

from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np

from harmd.commands.check.listening import PASSING_REASONS, Received
from harmd.commands.check.remarks import Remark, note, ok, wrong
from harmd.core.frames import PHASES, Detail, Flag
from harmd.core.results import WINDOW_S
from harmd.core.site import UPSTREAM, Bus
from harmd.core.wording import duration
from harmd.engine.alerts.wiring_means import diagnose, unproven_conventions
from harmd.engine.align.mixed import bases_for

GIVES = {
    Detail.PHASORS: "magnitudes and angles",
    Detail.POWERS: "magnitudes, P and Q, but no angles",
    Detail.MAGNITUDES: "magnitudes only",
}

APART_S = 5.0  # further apart than this, meters show one load step as two
OFF_HOST_S = 30.0  # further from the host, a meter misdates its windows; less may be a gateway's delay

SLOW_S = 60.0  # with readings further apart, few load steps can be seen one at a time


def describe_meter(received: Received, seconds: float, if_silent: str) -> list[Remark]:
    """`if_silent` is the way out for a meter that gave nothing, not even a failure."""
    if received.excuse and not received.batches:
        return [note(f"{received.excuse}, so it was not read.")]
    if not received.batches:
        details = [detail for reason, detail in received.details.items() if reason != "retained"]
        causes = [wrong(f"No reading: {detail.rstrip('.')}.") for detail in details]
        return causes or [wrong(f"No reading came in {seconds:g} s. {if_silent}")]
    return [
        *_gives(received, seconds),
        *_failures(received),
        *_flags(received),
        *_repeats(received),
        *_clock_against_host(received),
    ]


def _gives(received: Received, seconds: float) -> list[Remark]:
    orders = received.orders
    if not orders:
        return [
            wrong("It answers, but no order has both a voltage and a current. Check its profile or mapping.")
        ]
    phases, period = ", ".join(PHASES[phase] for phase in sorted(received.phases)), received.period_s
    pace = f", every {period:.3g} s" if period else ""
    remarks = [ok(f"It gives {GIVES[received.detail]}: {_spell_orders(orders)} on {phases}{pace}.")]
    if 1 in orders:
        remarks.append(ok(f"Its fundamental reads {_fundamental(received)}."))
    else:
        remarks.append(wrong("It gives no fundamental, which harmd needs. Check its profile or mapping."))
    if period is None:
        remarks.append(
            note(
                f"Only one reading came in {seconds:g} s: the meter is slow, or has stopped. Raise --seconds."
            )
        )
    return remarks


def _fundamental(received: Received) -> str:
    """To be held against the meter's own display."""
    frames = next(frames for frames in reversed(received.batches) if frames.orders[0] == 1)
    volts, amps = (
        " / ".join(f"{x:.1f}" if np.isfinite(x) else "-" for x in np.abs(values[-1, :, 0]))
        for values in (frames.voltage, frames.current)
    )
    return f"{volts} V and {amps} A"


def _failures(received: Received) -> list[Remark]:
    remarks = []
    for reason, count in received.failures.items():
        if reason not in PASSING_REASONS:
            remark = wrong if count >= len(received.times) else note
            detail = received.details[reason].rstrip(".")
            remarks.append(remark(f"{count} of {count + len(received.times)} readings failed: {detail}."))
    return remarks


def _flags(received: Received) -> list[Remark]:
    flags, remarks = np.concatenate([frames.flags for frames in received.batches]), []
    for flag, what, way_out in (
        (
            Flag.TORN,
            "torn, as the meter updated during them, and cannot measure an impedance",
            "Read fewer orders.",
        ),
        (Flag.EVENT, "flagged as a dip or swell, and are left out", "Check the meter's nominal voltage."),
    ):
        if count := np.count_nonzero(flags & flag):
            text = f"{count} of {len(flags)} readings were {what}."
            remarks.append(wrong(f"{text} {way_out}") if count == len(flags) > 1 else note(text))
    return remarks


def _repeats(received: Received) -> list[Remark]:
    """A live bus never gives the same voltages and currents twice."""
    readings = [
        voltage.tobytes() + current.tobytes()
        for frames in received.batches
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


def _clock_against_host(received: Received) -> list[Remark]:
    """A lone reading may have been waiting for a whole period, so it can show less."""
    offset_s = received.offset_s
    if offset_s is None:
        return []
    if offset_s > OFF_HOST_S:
        fault = "ahead of this computer's"
    elif -offset_s > OFF_HOST_S + received.wait_s + (WINDOW_S if len(received.times) < 2 else 0):
        fault = "behind this computer's, or its readings come that late"
    else:
        return []
    return [wrong(f"Its clock is {duration(abs(offset_s), round)} {fault}. Set both from one NTP server.")]


def describe_bus(bus: Bus, received: Mapping[str, Received]) -> list[Remark]:
    read = {p.meter: received[p.meter] for p in bus.parties if received[p.meter].orders}
    remarks = []
    if silent := [f'"{party.name}"' for party in bus.parties if party.meter not in read]:
        remarks.append(note(f"Nothing was read for {', '.join(silent)}, so this bus was not fully checked."))
    if not read:
        return remarks
    return [*remarks, *_possible(bus, read), *_wiring(bus, read), *_clocks_against_each_other(read)]


def _possible(bus: Bus, read: Mapping[str, Received]) -> list[Remark]:
    orders = {meter: received.orders - {1} for meter, received in read.items()}
    common = set.intersection(*orders.values())
    if not common:
        return [wrong("No harmonic order comes from every meter, so there can be no shares. Check orders.")]
    remarks = [_shares(read, _spell_orders(common))]
    if partial := set.union(*orders.values()) - common:
        remarks.append(note(f"Only some of the meters give {_spell_orders(partial)}."))
    for meter, received in read.items():
        if absent := [PHASES[phase] for phase in range(bus.phases) if phase not in received.phases]:
            remarks.append(wrong(f'The bus is {bus.wiring}, but meter "{meter}" lacks {", ".join(absent)}.'))
    meters = [(received.detail, received.period_s or 0.0) for received in read.values()]
    coarse = [basis == "magnitudes" for basis in bases_for(meters)]
    fine = [meter for meter, is_so in zip(meters, coarse, strict=True) if not is_so]
    if slowest_s := max(period_s for _, period_s in fine or meters):
        text = f"The bus will be analysed at its slowest meter's pace, every {slowest_s:.3g} s."
        if fine and any(coarse):
            names = ", ".join(f'"{name}"' for name, is_so in zip(read, coarse, strict=True) if is_so)
            text = (
                f"The bus will be analysed every {slowest_s:.3g} s, but {names} more slowly, from magnitudes."
            )
        slow = note(f"{text} Impedances will be slow to learn.")
        remarks.append(slow if slowest_s > SLOW_S else ok(text))
    if bus.upstream:
        remarks.append(
            note(f"With no incomer's meter, the utility and any unmetered load count as one: {UPSTREAM}.")
        )
    return remarks


def _shares(read: Mapping[str, Received], orders: str) -> Remark:
    detail = min(received.detail for received in read.values())
    poorest = ", ".join(f'"{meter}"' for meter, received in read.items() if received.detail is detail)
    if detail is Detail.PHASORS:
        return ok(f"Shares with angles will be possible, for {orders}.")
    if detail is Detail.POWERS and any(received.detail is Detail.PHASORS for received in read.values()):
        return ok(f"Shares will be possible, for {orders}. The voltage's angles will serve {poorest} too.")
    if detail is Detail.POWERS:
        return note(
            f"Shares from P and Q will be possible, for {orders}. With no angles from {poorest}, "
            "impedances take more load steps to learn."
        )
    return note(
        f"Shares will be possible, for {orders}. With magnitudes only from {poorest}, they come from how "
        "the voltage follows the current there, so they take longer to learn and have wider intervals."
    )


def _wiring(bus: Bus, read: Mapping[str, Received]) -> list[Remark]:
    batches = [frames for received in read.values() for frames in received.batches]
    if faults := diagnose(bus, batches):
        return [wrong(fault.message) for fault in faults]
    remarks = [*_no_fault(bus, read), *map(note, unproven_conventions(bus, batches))]
    if any(received.detail is Detail.PHASORS for received in read.values()):
        remarks.append(
            ok("If every meter gives sine angles, that cannot show, and it cancels in each impedance.")
        )
    return remarks


def _no_fault(bus: Bus, read: Mapping[str, Received]) -> list[Remark]:
    if any(received.detail is Detail.MAGNITUDES for received in read.values()):
        return [note("No wiring fault shows, but magnitudes cannot show a reversed CT or swapped phases.")]
    if len(read) < max(len(bus.parties), 2) or bus.upstream:
        return [
            note("No wiring fault shows, but a CT's ratio and direction need every meter and an incomer.")
        ]
    return [ok("No wiring fault shows in these readings.")]


def _clocks_against_each_other(received: Mapping[str, Received]) -> list[Remark]:
    """Each meter is held against the median one, or the nearer to the host of the middle two."""
    offsets = {
        m: offset
        for m in received
        if (offset := received[m].offset_s) is not None and len(received[m].times) > 1
    }
    if len(offsets) < 2:
        timed = [meter for meter in received if received[meter].offset_s is not None]
        return [note("Too few readings came to compare the meters' clocks.")] if len(timed) > 1 else []
    ranked = sorted(offsets, key=offsets.__getitem__)
    middle = min(ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2], key=lambda m: abs(offsets[m]))
    remarks = []
    for meter, offset_s in offsets.items():
        gap_s = offset_s - offsets[middle]
        if abs(gap_s) > APART_S + received[middle if gap_s > 0 else meter].wait_s:
            remarks.append(
                wrong(
                    f'Clocks apart: meter "{meter}" is {duration(abs(gap_s), round)} '
                    f'{"ahead of" if gap_s > 0 else "behind"} meter "{middle}". Set them from one NTP '
                    'server, or give Modbus meters clock = "host".'
                )
            )
    spread_s = offsets[ranked[-1]] - offsets[ranked[0]]
    return remarks or [ok(f"The time stamps of {len(offsets)} meters agree to {spread_s:.1f} s.")]


def _spell_orders(orders: Iterable[int]) -> str:
    ranked = sorted(orders)
    for step, kind in ((1, "orders"), (2, "odd orders" if ranked[0] % 2 else "even orders")):
        if len(ranked) > 3 and ranked == list(range(ranked[0], ranked[-1] + 1, step)):
            return f"{kind} {ranked[0]} to {ranked[-1]}"
    return ("orders " if len(ranked) > 1 else "order ") + ", ".join(map(str, ranked))
