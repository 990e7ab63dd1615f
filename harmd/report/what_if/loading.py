"""Reads a period's equivalents from a store."""

from collections import Counter

import numpy as np

from harmd.advice.equivalents import Equivalents
from harmd.advice.snapshots import party_names, snapshot
from harmd.engine.results import Window
from harmd.engine.site import Bus
from harmd.engine.spectrum import Spectrum
from harmd.errors import InputError
from harmd.report.archive import Archive
from harmd.report.period import Period
from harmd.store.schema import SURVEY, THEVENIN

MOST_WINDOWS = 288  # two days in full; a sample of this size puts a 95th percentile between the 92nd and 98th
SEED = 600  # fixed, so that the same question gets the same answer


def load_equivalents(archive: Archive, bus: Bus, period: Period) -> Equivalents:
    stored = archive.window_count(bus.name, period)
    sample = _sample(archive, bus.name, period, stored)
    times, notes = (
        [window.time for window in sample],
        Counter(window.note for window in sample if window.note),
    )
    spectra = {time: _spectra(archive, bus.name, time) for time in times}
    given = {int(order) for found in spectra.values() for one in found.values() for order in one.orders}
    orders = np.array(sorted(order for order in given if order > 1), np.int64)
    found = (
        snapshot(bus, time, archive.of_window(THEVENIN, bus.name, time), spectra[time], orders)
        for time in times
    )
    if not (windows := tuple(filter(None, found))):
        why = f" The commonest note is: {notes.most_common(1)[0][0].rstrip('.')}." if notes else ""
        raise InputError(
            f'{archive.path}: bus "{bus.name}" has no window in that period with shares and a spectrum from '
            f"every meter, so nothing can be predicted.{why} Choose a period in which all its meters gave "
            "angles or harmonic powers."
        )
    return Equivalents(bus, party_names(bus), windows, stored, len(times))


def _sample(archive: Archive, bus: str, period: Period, stored: int) -> list[Window]:
    """One window at random from each equal part, as a fixed stride could keep meeting one time of day."""
    count = min(stored, MOST_WINDOWS)
    edges = np.arange(count + 1) * stored // max(count, 1)
    chosen = set(np.random.default_rng(SEED).integers(edges[:-1], edges[1:]).tolist())
    windows = (window for batch in archive.window_batches(bus, period) for window in batch)
    return [window for at, window in enumerate(windows) if at in chosen]


def _spectra(archive: Archive, bus: str, time: float) -> dict[str, Spectrum]:
    return {row.party: archive.spectrum(row) for row in archive.of_window(SURVEY, bus, time)}
