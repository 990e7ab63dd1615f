"""Compares the meters' time stamps with this computer's clock, and so with each other."""

from collections.abc import Mapping, Sequence

from harmd.check.listening import Heard
from harmd.check.report import Remark, note, ok, wrong
from harmd.engine.windows import WINDOW_S
from harmd.wording import duration

APART_S = 5.0  # further apart than this, meters show one load step as two
OFF_HOST_S = 30.0  # further from the host, a meter misdates its windows; less may be a gateway's delay


def against_host(heard: Heard) -> list[Remark]:
    """A lone reading may have been waiting for a whole period, so it can show less."""
    offset_s = heard.offset_s
    if offset_s is None:
        return []
    if offset_s > OFF_HOST_S:
        fault = "ahead of this computer's"
    elif -offset_s > OFF_HOST_S + heard.wait_s + (WINDOW_S if len(heard.times) < 2 else 0):
        fault = "behind this computer's, or its readings come that late"
    else:
        return []
    return [wrong(f"Its clock is {duration(abs(offset_s), round)} {fault}. Set both from one NTP server.")]


def against_each_other(meters: Sequence[str], heard: Mapping[str, Heard]) -> list[Remark]:
    """Each meter is held against the median one, or the nearer to the host of the middle two."""
    offsets = {
        m: offset for m in meters if (offset := heard[m].offset_s) is not None and len(heard[m].times) > 1
    }
    if len(offsets) < 2:
        timed = [meter for meter in meters if heard[meter].offset_s is not None]
        return [note("Too few readings came to compare the meters' clocks.")] if len(timed) > 1 else []
    ranked = sorted(offsets, key=offsets.__getitem__)
    middle = min(ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2], key=lambda m: abs(offsets[m]))
    remarks = []
    for meter, offset_s in offsets.items():
        gap_s = offset_s - offsets[middle]
        if abs(gap_s) > APART_S + heard[middle if gap_s > 0 else meter].wait_s:
            remarks.append(
                wrong(
                    f'Clocks apart: meter "{meter}" is {duration(abs(gap_s), round)} '
                    f'{"ahead of" if gap_s > 0 else "behind"} meter "{middle}". Set them from one NTP '
                    'server, or give Modbus meters clock = "host".'
                )
            )
    spread_s = offsets[ranked[-1]] - offsets[ranked[0]]
    return remarks or [ok(f"The time stamps of {len(offsets)} meters agree to {spread_s:.1f} s.")]
