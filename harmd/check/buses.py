"""Says what a bus's meters will make possible, and what is wrong among them."""

from collections.abc import Mapping

from harmd.check.clocks import against_each_other
from harmd.check.listening import Heard
from harmd.check.meters import detail_of, orders_of, period_s, phases_of, spell_orders
from harmd.check.report import Remark, note, ok, wrong
from harmd.engine.frames import PHASES, Detail
from harmd.engine.site import UNMETERED, Bus
from harmd.engine.wiring import diagnose

SLOW_S = 60.0  # with readings further apart, few load steps can be seen one at a time


def describe_bus(bus: Bus, heard: Mapping[str, Heard]) -> list[Remark]:
    read = {p.meter: heard[p.meter] for p in bus.parties if orders_of(heard[p.meter])}
    remarks = []
    if silent := [f'"{party.name}"' for party in bus.parties if party.meter not in read]:
        remarks.append(note(f"Nothing was read for {', '.join(silent)}, so this bus was not fully checked."))
    if not read:
        return remarks
    return [*remarks, *_possible(bus, read), *_wiring(bus, read), *against_each_other(list(read), read)]


def _possible(bus: Bus, read: Mapping[str, Heard]) -> list[Remark]:
    orders = {meter: orders_of(heard) - {1} for meter, heard in read.items()}
    common = set.intersection(*orders.values())
    if not common:
        return [wrong("No harmonic order comes from every meter, so there can be no shares. Check orders.")]
    remarks = [_shares(read, spell_orders(common))]
    if partial := set.union(*orders.values()) - common:
        remarks.append(note(f"Only some of the meters give {spell_orders(partial)}."))
    for meter, heard in read.items():
        if absent := [PHASES[phase] for phase in range(bus.phases) if phase not in phases_of(heard)]:
            remarks.append(wrong(f'The bus is {bus.wiring}, but meter "{meter}" lacks {", ".join(absent)}.'))
    if slowest_s := max(period_s(heard) or 0 for heard in read.values()):
        text = f"The bus will be analysed at its slowest meter's pace, every {slowest_s:.3g} s."
        slow = note(f"{text} Impedances will be slow to learn.")
        remarks.append(slow if slowest_s > SLOW_S else ok(text))
    if all(party.role != "utility" for party in bus.parties):
        remarks.append(
            note(f'With no incomer\'s meter, the utility and any "{UNMETERED}" load count as one.')
        )
    return remarks


def _shares(read: Mapping[str, Heard], orders: str) -> Remark:
    detail = min(detail_of(heard) for heard in read.values())
    poorest = ", ".join(f'"{meter}"' for meter, heard in read.items() if detail_of(heard) is detail)
    if detail is Detail.PHASORS:
        return ok(f"Shares with angles will be possible, for {orders}.")
    if detail is Detail.POWERS:
        return note(
            f"Shares from P and Q will be possible, for {orders}. With no angles from {poorest}, "
            "impedances take more load steps to learn."
        )
    return note(
        f"With magnitudes only from {poorest}, distortion levels will be recorded for {orders}, "
        "but no share can be measured. That takes angles, or P and Q for each order."
    )


def _wiring(bus: Bus, read: Mapping[str, Heard]) -> list[Remark]:
    faults = diagnose(bus, [frames for heard in read.values() for frames in heard.batches])
    if faults:
        return [wrong(fault.message) for fault in faults]
    if any(detail_of(heard) is Detail.MAGNITUDES for heard in read.values()):
        return [note("No wiring fault shows, but magnitudes cannot show a reversed CT or swapped phases.")]
    if len(read) < max(len(bus.parties), 2) or all(party.role != "utility" for party in bus.parties):
        return [
            note("No wiring fault shows, but a CT's ratio and direction need every meter and an incomer.")
        ]
    return [ok("No wiring fault shows in these readings.")]
