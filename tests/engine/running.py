"""Runs the engine over a simulated substation, and marks its shares against the truth."""

from dataclasses import replace

import numpy as np

from harmd.commands.replay.scratch import scratch_file
from harmd.core.frames import Detail
from harmd.engine.engine import Engine
from harmd.simulator.substation import STADIUM

SITE = replace(STADIUM, orders=(1, 3, 5, 7, 11))


def attribute(bus, batches, **options):
    engine = Engine([bus], **options)
    for frames in batches:
        engine.feed(frames)
    results = engine.advance()
    results.extend(engine.finish())
    return results


def attribute_with_hindsight(bus, batches, folder):
    engine = Engine([bus])
    with scratch_file(folder) as scratch:
        engine.hold_windows(scratch)
        for frames in batches:
            engine.feed(frames)
        results = engine.advance()
        for more in (engine.finish(), *engine.with_hindsight()):
            results.extend(more)
    return results


def run(simulation, seconds, **options):
    return attribute(simulation.bus, simulation.frames(seconds), **options)


def with_meters(site, **changes):
    """The site with the same change made to every meter."""

    def changed(party):
        return replace(party, meter=party.meter and replace(party.meter, **changes))

    return replace(site, supply=changed(site.supply), customers=tuple(map(changed, site.customers)))


def without_angles(site):
    return with_meters(site, detail=Detail.POWERS)


def marks(simulation, results, after_s=0, phase="all"):
    """The mean error in points, and the fraction of intervals that hold the truth."""
    errors, covered, truths = [], [], {}
    for row in results.contributions:
        if row.phase == phase and row.time > simulation.start + after_s and row.level_pct > 0.2:
            if row.time not in truths:
                truths[row.time] = simulation.truth(row.time)
            truth = truths[row.time]
            share = truth.share_pct(row.party, row.order, row.phase) if row.party in truth.parties else 0
            errors.append(abs(row.share_pct - share))
            covered.append(row.share_low_pct <= share <= row.share_high_pct)
    assert errors
    return np.mean(errors), np.mean(covered)
