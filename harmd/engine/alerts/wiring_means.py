"""Finds metering faults in the mean values of a short time, by comparing phases and meters.

A feeder that exports power is not a fault, and neither is load that no meter covers. So a current is called
wrong only if Kirchhoff's law is better kept once the suspected fault is undone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from harmd.core.arrays import TINY, Ints, Mask, Phasors, Reals
from harmd.core.frames import PHASES, Frames
from harmd.core.roster import Roster
from harmd.core.site import Bus
from harmd.engine.alerts.wiring_angles import (
    VISIBLE_DISTORTION,
    MeanPhasors,
    convention_faults,
    shows_reference,
    wrong_sign,
)
from harmd.engine.align.buffering import MeterBuffer
from harmd.engine.align.grid import TimeGrid, align

LIVE_PU = 0.005  # below this the bus is dead. Secondary volts read as primary are above it, up to 22 kV
# Between two meters' voltages. A judgement: two buses in service differ by less, and neighbouring VT ratios,
# such as 10 and 11 kV, by more.
WRONG_RATIO = 0.08
SAME_BUS = 0.02  # between fundamental voltages, besides the meters' stated errors: two class 1 transformers
SAME_DISTORTION = 0.3  # likewise for harmonic voltages. A judgement: transformers are far less exact there
# Of the largest current. A judgement: with less, the other meters' errors hide this one's wiring.
LOADED = 0.02
BALANCED = 0.25  # the unbalance of a current once its fault is undone. A judgement; a reversed CT gives 4/3
# Of the currents: the remainder that a few class 1 transformers leave with every feeder metered.
CLOSED = 0.035
OPEN = 0.1  # of the largest current: about three times `CLOSED`, so that a cure is a clear gain
MOST_READINGS = 60  # of each meter, for `diagnose`: a minute of the usual fastest polling
NOMINAL = 0.1  # a bus in service is this near its nominal voltage (EN 50160), and its phases one another
WRONG_NOMINAL = 0.25  # off the nominal voltage on all phases: no bus runs there, and root 3 is beyond it
CURED = 0.5  # of the bus's unbalance may stay once a fault is undone. A judgement: loads have their own
TURNED_DEG = 30  # half way to the 60 degrees of a current that is both reversed and on another phase
HARMONIC_LENIENCY = 2  # a judgement: harmonic currents are measured about half as well
TURNED_LENIENCY = 3  # a judgement: a turn of the phases also moves the load's unbalance to other phases
_ROTATE = "its voltages rotate"
_OF_VOLTAGE = ("VT ratio", _ROTATE, "not on the same bus")  # words in those faults' messages


@dataclass(frozen=True)
class WiringFault:
    party: str
    message: str
    ratio: float | None = None  # what the current must be multiplied by, if that is the fault


@dataclass(frozen=True)
class MeterMeans:
    """Means, [meter, phase, order], of the meters that were heard. The first order is the fundamental."""

    meters: Ints
    voltage: Reals
    current: Phasors  # into the party, against the same phase's voltage; NaN without angles or powers
    rotation: Reals  # [meter]: 1 for L1-L2-L3, -1 for the reverse, 0 if unknown
    phasors: MeanPhasors

    def has_angles(self, party: int) -> bool:
        return bool(np.isfinite(self.phasors.voltage[self.meters == party]).any())

    @classmethod
    def of(cls, slots: TimeGrid, usable: Mask, roster: Roster, orders: Ints) -> "MeterMeans":
        """From the `usable` [slot, meter] readings."""
        columns = (slots.orders[:, None] == [1, *orders.tolist()]).any(axis=1).nonzero()[0]
        voltage, current = slots.voltage[..., columns], slots.against_voltage(columns)
        meters = np.flatnonzero(usable.any(axis=0))
        weight = (usable / np.maximum(usable.sum(axis=0), 1))[..., None, None]
        voltage_mean, current_mean = (
            (part * weight).sum(axis=0, where=weight > 0)[meters] for part in (np.abs(voltage), current)
        )
        rotation = np.zeros(len(meters))
        if voltage.shape[2] == 3:
            first = voltage[usable.argmax(axis=0)[meters], meters, :, 0]
            rotation = np.nan_to_num(np.sign((first[:, 0] * first[:, 1].conj()).imag))
        current_mean *= roster.polarity[meters, None, None]
        return cls(
            meters, voltage_mean, current_mean, rotation, MeanPhasors.of(slots, columns, weight, meters)
        )


def diagnose(bus: Bus, batches: Sequence[Frames]) -> list[WiringFault]:
    """The faults that show in each meter's latest readings, whatever their clocks say."""
    roster = Roster(bus, {})
    means = _latest_means(roster, batches)
    return list(find_faults(means, roster, simultaneous=True).values()) if means else []


def unproven_conventions(bus: Bus, batches: Sequence[Frames]) -> list[str]:
    """What those readings cannot tell of the meters' angle conventions, in sentences."""
    roster = Roster(bus, {})
    if not (means := _latest_means(roster, batches)):
        return []
    angled = np.isfinite(means.phasors.voltage[..., 0]).all(axis=1)
    signed = angled | np.isfinite(means.current[..., 0]).all(axis=1)
    found = []
    for unsure, why, key in (
        (
            angled & (means.rotation < 0),
            "The phases rotate L1, L3, L2, as a wrong sign also makes them",
            "angle_positive",
        ),
        (
            angled & (means.rotation == 0),
            "With fewer than three phases, no rotation shows the sign",
            "angle_positive",
        ),
        (signed & ~angled, "A few readings cannot prove the sign of Q", "q_positive"),
    ):
        if unsure.any():
            names = ", ".join(f'"{roster.meters[meter]}"' for meter in means.meters[unsure].tolist())
            found.append(
                f"{why}. Check {key} for {names} against the manual; a wiring alert needs a dozen load steps."
            )
    if angled.any() and not shows_reference(means.phasors, bus.phase_voltage_v):
        found.append(
            "The harmonics' reference is not proven: that takes three phases, and 0.2 % at two of the orders "
            "5, 7, 11, 13 and so on. Check angle_reference against the manual."
        )
    return found


def _latest_means(roster: Roster, batches: Sequence[Frames]) -> MeterMeans | None:
    buffers = [MeterBuffer(period_s=1) for _ in roster.meters]
    for meter, buffer in zip(roster.meters, buffers, strict=True):
        for frames in sorted((b for b in batches if b.meter == meter and len(b)), key=lambda b: b.time[0]):
            buffer.add(frames, -np.inf)
        count = len(buffer.times())
        if buffer.readings:
            buffer.readings = replace(buffer.readings, time=np.arange(1.0 - count, 1))
    counts = [len(buffer.readings) for buffer in buffers if buffer.readings]
    if not counts:
        return None
    slots = align(buffers, np.arange(1.0 - min(*counts, MOST_READINGS), 1), 1, roster.bus.phases)
    usable = slots.fresh & np.isfinite(slots.voltage[..., 0]).all(axis=2)
    return MeterMeans.of(slots, usable, roster, slots.orders)


def find_faults(means: MeterMeans, roster: Roster, simultaneous: bool) -> dict[int, WiringFault]:
    """By party. `simultaneous` says that the meters' means cover nearly the same time."""
    found = list(_voltage_faults(means, roster, simultaneous)) if len(means.meters) else []
    measured = np.isfinite(means.current[..., 0].sum(axis=1))
    whole = simultaneous and measured.sum() == len(roster.meters) and roster.has_cross_check
    of_angles = list(convention_faults(means.phasors, means.meters, roster, simultaneous))
    if of_angles := of_angles or (list(_sign_faults(means)) if whole else []):  # these upset the rotation too
        found = [each for each in found if _ROTATE not in each[1]] + [(*each, None) for each in of_angles]
    if not found and measured.any():
        found = list(_phase_faults(means, roster, measured))
        if not found and whole:
            found = list(_balance_faults(means, roster))
    faults: dict[int, WiringFault] = {}
    for at, text, ratio in found:
        party = int(means.meters[at])
        faults.setdefault(party, fault(roster, party, text, ratio))
    return faults


def fault(roster: Roster, party: int, text: str, ratio: float | None = None) -> WiringFault:
    return WiringFault(
        roster.names[party], f'{roster.names[party]} (meter "{roster.meters[party]}"): {text}', ratio
    )


def doubts_voltage(message: str) -> bool:
    """Whether a fault, which is stored only as its message, may lie in a meter's voltage."""
    return any(words in message for words in _OF_VOLTAGE)


def describe_gain(gain: complex) -> tuple[str, float | None]:
    """The fault of a meter whose current must be multiplied by `gain` to agree with the others."""
    degrees = abs(float(np.angle(gain, deg=True)))
    if degrees > 180 - TURNED_DEG:
        return "reversed CT: its current runs against what the other meters see", None
    if degrees > TURNED_DEG:
        return "swapped phases: each current seems to belong to another phase's voltage", None
    ratio = abs(gain)
    return (
        f"wrong CT ratio: it reads about {1 / ratio:.2g} times the current that the other meters imply",
        ratio,
    )


_Finding = tuple[int, str, float | None]


def _voltage_faults(means: MeterMeans, roster: Roster, simultaneous: bool) -> Iterator[_Finding]:
    level = means.voltage[..., 0].mean(axis=1) / roster.bus.phase_voltage_v
    if not (level > LIVE_PU).all():
        return
    is_feed = roster.is_utility[means.meters]
    disagreement = np.abs(np.log(level[:, None] / level)).round(2).sum(axis=1)
    reference = int(np.lexsort((~is_feed, np.abs(np.log(level)) > NOMINAL, disagreement))[0])
    if (
        abs(level[reference] - 1) >= WRONG_NOMINAL
        and np.ptp(means.voltage[reference, :, 0]) < NOMINAL * means.voltage[reference, 0, 0]
    ):
        yield (
            reference,
            f"wrong VT ratio or nominal_kv: it reads {level[reference]:.3g} times the nominal voltage",
            None,
        )
    errors = 2 * (roster.gain_sd[means.meters] + roster.gain_sd[means.meters[reference]])
    harmonics = np.nan_to_num(np.linalg.norm(means.voltage[..., 1:], axis=1))
    shared = (harmonics > 0).all(axis=0)
    apart = np.linalg.norm((harmonics[:, None] - harmonics)[..., shared], axis=2)
    typical = int(np.lexsort((~is_feed, apart.sum(axis=1)))[0])
    distortion = np.linalg.norm(harmonics[:, shared], axis=1)
    allowed = (SAME_DISTORTION + errors) * np.maximum(distortion, distortion[typical])
    visible = VISIBLE_DISTORTION * roster.bus.phase_voltage_v
    usual = np.sign(means.rotation.sum() + 0.5)  # a tie goes to the positive sequence
    for at, ratio in enumerate((level / level[reference]).tolist()):
        if abs(ratio - 1) > WRONG_RATIO + errors[at]:
            yield at, f"wrong VT ratio: it reads {ratio:.3g} times the voltage of the other meters", None
        elif means.rotation[at] == -usual and (means.rotation == usual).any():
            text = f"swapped phases: {_ROTATE} the other way from the other meters'"
            yield (
                at,
                f"{text}. If its wiring is right, its angles have the wrong sign: see angle_positive",
                None,
            )
        elif simultaneous and abs(ratio - 1) > SAME_BUS + errors[at]:
            yield (
                at,
                f"not on the same bus, or a wrong VT ratio: its voltage is {100 * (ratio - 1):+.1f} % off",
                None,
            )
        elif simultaneous and apart[at, typical] > max(allowed[at], visible):
            yield at, "not on the same bus: its harmonic voltages differ from the other meters'", None


def _phase_faults(means: MeterMeans, roster: Roster, measured: Mask) -> Iterator[_Finding]:
    """One reversed CT or two swapped ones make a balanced load look grossly unbalanced."""
    current = np.where(measured[:, None], means.current[..., 0], 0)
    phases = current.shape[1]
    size = np.abs(current).mean(axis=1)
    whole = roster.has_cross_check and measured.sum() == len(roster.meters)
    for at in np.flatnonzero(
        (size > LOADED * size.max()) & (_unbalance(current) > 2 * BALANCED * size)
    ).tolist():
        others = current.sum(axis=0) - current[at]
        turn = np.exp(-2j * np.pi / 3 * (means.rotation[at] or 1) * np.arange(phases))
        cures = []
        for phase in range(phases):
            cured = current[at] * np.where(np.arange(phases) == phase, -1, 1)
            culprits = [
                PHASES[p]
                for p in range(phases)
                if (p == phase) == (cured.real.sum() * roster.polarity[means.meters[at]] > 0)
            ]
            cures.append((cured, f"reversed CT on {' and '.join(culprits)}"))
        for a, b in combinations(range(phases if phases == 3 else 0), 2):
            order = np.arange(3)
            order[[a, b]] = b, a
            cures.append(
                (
                    (current[at] * turn)[order] / turn,
                    f"swapped phases: the currents of {PHASES[a]} and {PHASES[b]} are exchanged",
                )
            )
        limit = (BALANCED if whole or roster.bus.wiring == "3-wire" else BALANCED / 2) * size[at]
        cures = [(cured, text) for cured, text in cures if _unbalance(cured) < limit]
        if whole:
            cures = [c for c in cures if _unbalance(others + c[0]) < CURED * _unbalance(others + current[at])]
        # Any of the three exchanges restores the balance; the right one restores the power factor too.
        if cures:
            yield at, max(cures, key=lambda c: c[0].real.sum() * roster.polarity[means.meters[at]])[1], None


def _unbalance(current: Phasors) -> Reals:
    spread: Reals = np.abs(current - current.mean(axis=-1, keepdims=True)).max(axis=-1)
    return spread


def _sign_faults(means: MeterMeans) -> Iterator[tuple[int, str]]:
    """The meters whose Q, with the other sign, would balance the bus at the fundamental and the harmonics."""
    current = means.current[..., np.isfinite(means.current).all(axis=(0, 1))]
    remainder, sizes = current.sum(axis=0), np.abs(current).max(axis=0)
    for part in (np.s_[:, :1], np.s_[:, 1:]):
        if np.linalg.norm(remainder[part]) <= OPEN * np.linalg.norm(sizes[part]):
            return
    left = remainder - 2j * current.imag
    misfit = np.maximum(
        np.linalg.norm(left[..., 0], axis=1) / np.linalg.norm(sizes[:, 0]),
        np.linalg.norm(left[..., 1:], axis=(1, 2)) / np.linalg.norm(sizes[:, 1:]) / HARMONIC_LENIENCY,
    )
    # Two meters balance whichever is mirrored. The one blamed rotates backwards, or else seems to lead.
    leads = (current[..., 0].sum(axis=1) * np.sign(current[..., 0].real.sum(axis=1))).imag > 0
    at = int(np.lexsort((misfit, ~leads, means.rotation, misfit >= CLOSED))[0])
    if misfit[at] < CLOSED:
        text = "wrong sign of angles or Q: the bus balances only if its Q is reversed"
        yield at, f"{text}. {wrong_sign(means.has_angles(means.meters[at]))}"


def _balance_faults(means: MeterMeans, roster: Roster) -> Iterator[_Finding]:
    """A meter whose current, times one factor, would balance the bus at the fundamental and the harmonics."""
    current = means.current[..., np.isfinite(means.current).all(axis=(0, 1))]
    remainder = current.sum(axis=0)
    scale = np.linalg.norm(current[..., 0], axis=1).max()
    if np.linalg.norm(remainder[:, 0]) <= OPEN * scale:
        return
    others = remainder - current
    power = (np.abs(current[..., 0]) ** 2).sum(axis=1)
    gains = -(others[..., 0] * current[..., 0].conj()).sum(axis=1) / np.maximum(power, TINY)
    candidates = []
    for at, found in enumerate(gains.tolist()):
        sextant = round(np.angle(found) / (np.pi / 3))
        gain = np.exp(1j * np.pi / 3 * sextant) * (1 if sextant else abs(found))
        left = others[at] + gain * current[at]
        sizes = np.maximum(np.abs(others[at]), np.abs(gain * current[at]))
        misfit = np.linalg.norm(left[:, 0]) / max(float(np.linalg.norm(sizes[:, 0])), TINY)
        if sextant % 3 == 0:  # a turn of the phases moves each order differently
            misfit = max(
                misfit,
                np.linalg.norm(left[:, 1:]) / (np.linalg.norm(sizes[:, 1:]) + TINY) / HARMONIC_LENIENCY,
            )
        else:
            misfit /= TURNED_LENIENCY
        if misfit < CLOSED and abs(sextant) != 1 and power[at] > (LOADED * scale) ** 2:
            exports = current[at, :, 0].real.sum() * roster.polarity[at] < 0
            # Misfits that agree to 0.1 %, the best class of CT, are a tie, and then a feeder is blamed.
            candidates.append((not exports, round(float(misfit), 3), bool(roster.is_utility[at]), at, gain))
    if candidates:
        *_, at, gain = min(candidates, key=lambda candidate: candidate[:4])
        yield at, *describe_gain(gain)
