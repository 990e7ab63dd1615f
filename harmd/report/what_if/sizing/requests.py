"""From the `--size-` options to sheets."""

from collections.abc import Callable, Sequence
from functools import partial

from harmd.advice.changes import Change
from harmd.advice.equivalents import Equivalents
from harmd.errors import InputError
from harmd.report.what_if.options import Kind, checked, parse_fields
from harmd.report.what_if.sizing.active_filter import ActiveRequest, active_sheet
from harmd.report.what_if.sizing.load_compensator import CompensatorRequest, compensator_sheet
from harmd.report.what_if.sizing.sheet import Sheet
from harmd.report.what_if.sizing.tuned_filter import FilterRequest, filter_sheet


def size_devices(
    measured: Equivalents,
    changes: Sequence[Change] = (),
    *,
    tuned: str | None = None,
    compensator: str | None = None,
    active: str | None = None,
) -> list[Sheet]:
    """Each text is that of an option. A tuned filter meets the `changes` and the active filter."""
    sheets = []
    if compensator is not None:
        sheets.append(
            _sized("compensator", compensator, CompensatorRequest, partial(compensator_sheet, measured))
        )
    if active is not None:
        sheets.append(_sized("active-filter", active, ActiveRequest, partial(active_sheet, measured)))
    if len(changes) + len(sheets) + (tuned is not None) > 1:
        for sheet in sheets:
            sheet.warnings.append("It is sized on the bus as measured, without the other changes.")
    if tuned is not None:
        size = partial(filter_sheet, measured, changes=with_sized(changes, sheets))
        sheets.append(_sized("filter", tuned, FilterRequest, size))
    return sheets


def with_sized(changes: Sequence[Change], sheets: Sequence[Sheet]) -> list[Change]:
    return [*changes, *(sheet.change for sheet in sheets if sheet.change)]


def _sized(device: str, text: str, kind: type[Kind], size: Callable[[Kind], Sheet]) -> Sheet:
    place = f"--size-{device} {text}"
    asked = checked(place, kind, parse_fields(place, text))
    try:
        return size(asked)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
