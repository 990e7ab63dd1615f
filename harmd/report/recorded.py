"""A bus and its limits as the store recorded them. A site file fills in, or overrules the limits."""

from collections.abc import Sequence

from harmd.config.standards import standards_for
from harmd.engine.site import Bus
from harmd.errors import InputError
from harmd.quality.limits.standard import Standard
from harmd.report.archive import Archive, Provenance


def recorded_buses(
    archive: Archive, name: str, records: Sequence[Provenance], configured: Bus | None
) -> list[Bus]:
    """One bus as it was set up at different times, the latest last."""
    if buses := [Bus.model_validate(record.settings["bus"]) for record in records if record.settings]:
        return buses
    if configured is None:
        raise InputError(f'{archive.path}: the settings of bus "{name}" were not recorded. Give --config.')
    return [configured]


def standards_to_apply(records: Sequence[Provenance], configured: Bus | None) -> list[Standard]:
    """The store has the tables themselves, so a user's own file need not be at hand."""
    if configured is not None:
        return standards_for(configured)
    return [Standard.model_validate(table) for table in records[-1].settings.get("limits", ())]
