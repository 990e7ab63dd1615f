"""Says how a sheet's columns were understood."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby

from harmd.sources.files.context import listed
from harmd.sources.files.exports.meaning import NOT_UNDERSTOOD, PHASE_NAMES
from harmd.sources.files.exports.plan import RMS, THD, Channel, Plan
from harmd.sources.files.exports.sheets import Sheet

_UNIT_NAMES = {
    None: "no unit given",
    "%": "% of the fundamental",
    "%rms": "% of the rms",
    "%nominal": "% of the nominal",
}


def account(sheet: Sheet, plan: Plan, meters: Iterable[str]) -> str:
    """Several lines."""
    names = sheet.layout.names
    lines = [f"{sheet.place}: read as meter {listed(list(meters))}"]
    if plan.time:
        lines.append(f"  time: {listed([names[at] for at in plan.time.used])}")
    for role in dict.fromkeys(plan.roles.values()):
        lines.append(f"  {role}: {listed([names[at] for at in plan.roles if plan.roles[at] == role])}")
    groups: dict[tuple[str | None, str, str | None], dict[int, Channel]] = defaultdict(dict)
    for at, channel in plan.channels.items():
        if channel.order not in (RMS, THD):
            groups[channel.meter, channel.quantity, channel.unit][at] = channel
    for (_, quantity, unit), channels in groups.items():
        phases = sorted({c.phase for c in channels.values() if c.phase is not None})
        orders = sorted({c.order for c in channels.values() if c.order is not None})
        what = [f"{quantity.replace('_', ' ')} ({_UNIT_NAMES.get(unit, unit)})"]
        what += [" ".join(PHASE_NAMES[phase] for phase in phases)] if phases else []
        what += [f"order{'s' * (len(orders) > 1)} {ranges(orders)}"] if orders else []
        lines.append(f"  {', '.join(what)}: {listed([names[at] for at in channels], 1)}")
    return "\n".join([*lines, *left_out(sheet, plan)])


def left_out(sheet: Sheet, plan: Plan) -> list[str]:
    """A line for each kind of column."""
    names = {kind: [sheet.layout.names[at][:80] for at in columns] for kind, columns in plan.left_out.items()}
    return [
        f"  left out, {kind}: {listed(own, 5 if kind == NOT_UNDERSTOOD else 1)}"
        for kind, own in names.items()
        if own
    ]


def ranges(numbers: list[int]) -> str:
    """Such as 1-3, 5."""
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
