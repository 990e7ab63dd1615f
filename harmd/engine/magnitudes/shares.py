"""A window's shares by every fit, their intervals, and their place beside those from better meters."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from harmd.core.arrays import TINY, Array, Mask, Reals
from harmd.core.roster import Roster
from harmd.engine.magnitudes.fit import Fit
from harmd.engine.magnitudes.model import SMALL, Observed, SolvedBus, solve
from harmd.engine.magnitudes.samples import MagnitudeSamples
from harmd.engine.shares.attribution import LARGEST_ASSUMED_ERROR, Z_95, Attribution
from harmd.engine.shares.emission import Emission

# What no fit knows, as standard deviations. All are judgements, which the benchmark's coverage follows.
ANGLE_ERROR = 0.015  # radians of fundamental: which of a feeder's loads run turns its source
MODEL_ERROR = 0.06  # of a party's part: the coupling across orders, which passes for its own source
ADMITTANCE_ERROR = 0.15  # of the part that its admittance draws
LED_ERROR = 1.5  # of `Fit.led`: its admittance and its coupling together may be over twice what is drawn
MIXTURE_ERROR = 0.15  # of its part, with no incomer to check it: loads that stay on may lie at other angles
REMAINDER_ERROR = 0.3  # of its part: it is known only to follow its fundamental
OVERFIT = 0.7  # of a part, times the unknowns for each sample: few residuals understate their own noise
LASTING = 0.4  # of the background's straying outlasts a window; the rest averages away over its samples
LOST_ERROR = 0.3  # of the part of a feeder whose reading was lost, for which its usual current stands in
LEAST_ERROR = 0.005  # of a share. A judgement: five times that with angles, as here the angles are fitted
USUAL_MISS = 2.5  # times the fit's own scatter: a window further from what is expected is of another circuit
MISFIT = 4.0  # likewise, for the window to say so: with heavy tails a few in a thousand do by chance
WIDEST_TURN = 2.0  # radians: about the sd of an angle that may be anything
VAGUE = 0.25  # an sd at which the interval spans all from no share to the whole
EMISSION_ERROR = 0.05  # of the level: a refit may move it so far


class Parts(NamedTuple):
    """Arrays are [feeders, then the remainder and the supply; order; phases, then all together]."""

    share: Reals
    variance: Reals
    spread: Reals  # the part of that which lies between the fits
    voltage_v: Reals
    current_a: Reals
    power: Reals  # [order, phase]: the mean of |V|^2
    misfit: Mask  # [order]: the window is not as the fits expect


def _parts(fit: Fit, seen: Observed, found: SolvedBus, count: int) -> Parts:
    """theory.md, equations 10.7 and 10.8. `seen` has `count` samples of each phase."""
    given, is_unfitted = seen.voltage > 2 * SMALL, np.isnan(fit.scatter_v)
    scatter_v = np.where(is_unfitted, seen.voltage[0].max(axis=1), fit.scatter_v)

    def mean(values: Array) -> Reals:
        total, number = (x.reshape(*x.shape[:-1], -1, count).sum(axis=-1) for x in (values * given, given))
        return np.asarray(total / np.maximum(number, 1), np.float64)

    def typical(values: Array) -> Reals:
        return np.asarray(mean(values).mean(axis=1) / power)

    power = mean(seen.voltage**2)[0] + TINY
    alone = found.sources / found.divisor
    alone = np.concatenate([alone, [found.voltage - alone.sum(axis=0)]])
    products, expected = alone * found.voltage.conj(), np.abs(found.expected)
    miss = np.sqrt(np.median(mean((seen.voltage - expected) ** 2)[..., -1:], axis=0))
    excess = np.maximum(miss - USUAL_MISS * scatter_v[:, None], 0)
    # The background strays across V as far as it does along it, which turns V.
    turn = np.minimum(2 * (scatter_v[:, None] + excess) / (expected + seen.voltage), WIDEST_TURN)
    shares = mean(products.real * np.exp(-(turn**2) / 2)) / power
    shares[-1] = 1 - shares[:-1].sum(axis=0)
    share = np.median(shares, axis=1)
    share[-1] = 1 - share[:-1].sum(axis=0)
    apart = np.sort((shares - share[:, None]) ** 2, axis=1)
    apart[:, -1] = apart[:, -2]  # one fit in sixteen may have gone astray

    size, across = typical(np.abs(products)), np.abs(products.imag)
    own = (ANGLE_ERROR * fit.orders[:, None] * typical(across)) ** 2 + (MODEL_ERROR * size) ** 2
    drawn = typical(np.abs((found.drops - found.sources)[:-1] / found.divisor) * seen.voltage)
    own[:-2] += (
        np.where(fit.unknowns.passive.any(axis=1), fit.hidden, ADMITTANCE_ERROR)[..., None] * drawn
    ) ** 2
    untested = np.maximum(seen.current - fit.most_s[:, None, :, None] * seen.voltage, 0) * np.abs(found.ohms)
    own[:-2] += typical(untested * fit.unknowns.passive[..., None] * seen.voltage) ** 2
    own[:-2] += (np.minimum(LED_ERROR * fit.led, 1)[..., None] * size[:-2]) ** 2
    own[:-1] += (OVERFIT * fit.unknowns.vector.shape[2] / fit.samples * size[:-1]) ** 2
    own[:-2] += (MIXTURE_ERROR * size[:-2] * (not fit.layout.incomers)) ** 2
    own[-2] += (REMAINDER_ERROR * size[-2]) ** 2
    own[-1] = own[:-1].sum(axis=0)
    turned = typical(across * turn + np.abs(products.real) * turn**2 / 2)
    own += turned**2 * (LASTING + (1 - LASTING) / count) + excess**2 / power
    own += (LOST_ERROR * mean(~seen.given)[0] * size[:-2].sum(axis=0)) ** 2 + LEAST_ERROR**2
    own += is_unfitted[:, None]  # some feeder does not give this order, so any party may have it all
    voltage_v = np.sqrt(np.median(mean(np.abs(alone) ** 2), axis=1))
    current_a = np.sqrt(np.median(mean(np.abs(alone * found.divisor / found.ohms) ** 2), axis=1))
    current_a[-1] = np.sqrt(
        np.median(mean(np.abs(alone[-1] * (found.divisor - 1) / found.ohms) ** 2), axis=0)
    )
    spread, misfit = apart.mean(axis=1), miss[:, 0] > MISFIT * scatter_v
    return Parts(share, spread + own, spread, voltage_v, current_a, power - TINY, misfit)


@dataclass(frozen=True)
class MagnitudeShares:
    """For one window, by party. What cannot be given to its own party is in the last."""

    parts: Parts
    known: Mask  # [party]
    passive: Mask  # [party, order]
    emission: Emission

    @classmethod
    def of(
        cls, fit: Fit, together: MagnitudeSamples, by_phase: MagnitudeSamples, step_s: float, roster: Roster
    ) -> Self:
        seen = Observed.of(by_phase.followed_by(together), fit.layout, fit.orders, roster)
        found, count = solve(seen, fit.unknowns), len(together)
        parts, owners = _parts(fit, seen, found, count), _owners(fit, together, roster)
        member = owners == np.arange(len(roster))[:, None]

        def by_party(values: Array) -> Array:
            return np.tensordot(member.astype(np.float64), values, 1)

        share, variance, spread = map(by_party, parts[:3])
        voltage_v, current_a = (by_party(size**2) ** 0.5 for size in (parts.voltage_v, parts.current_a))
        parts = Parts(share, variance, spread, voltage_v, current_a, parts.power, parts.misfit)
        passive = np.pad(fit.unknowns.passive.all(axis=1), ((0, 2), (0, 0)))
        known = member.any(axis=1)
        known[-1] = True
        emission = _emission(fit, seen, found, together, step_s, owners, roster)
        return cls(parts, known, by_party(passive) > 0, emission)

    def beside(self, fine: Attribution | None, settled: Mask) -> Attribution:
        """The whole bus. The `settled` parties keep their `fine` shares: theory.md, equation 10.9."""
        parts, pool = self.parts, (self.known & ~settled)[:, None, None]
        share, variance = parts.share * pool, parts.variance * pool
        measured = (Z_95**2 * parts.spread[..., -1] < (2 * LARGEST_ASSUMED_ERROR) ** 2) & ~parts.misfit
        if fine is None:
            share[-1] += 1 - share.sum(axis=0)
            side = Z_95 * np.sqrt(variance)
            return Attribution(share, side, side, *parts[3:6], self.known, measured, np.empty(0))
        own = settled[:, None, None]
        rest_variance = ((np.maximum(fine.below, fine.above) * own / Z_95) ** 2).sum(axis=0)
        gain = variance / (variance.sum(axis=0) + TINY)
        share += gain * (1 - (fine.share * own).sum(axis=0) - share.sum(axis=0))
        side = Z_95 * np.sqrt(variance * (1 - gain) + gain**2 * rest_variance + LEAST_ERROR**2)
        return replace(
            fine,
            share=np.where(own, fine.share, share),
            below=np.where(own, fine.below, side),
            above=np.where(own, fine.above, side),
            voltage_v=np.where(own, fine.voltage_v, parts.voltage_v),
            current_a=np.where(own, fine.current_a, parts.current_a),
            known=self.known | settled,
            measured=np.where(settled[:, None], fine.measured, measured),
        )

    def notes(self, roster: Roster, settled: Mask) -> list[str]:
        """About the largest order."""
        parts, notes = self.parts, []
        main = int(parts.power[:, -1].argmax())
        for party in np.flatnonzero(self.known & ~settled & ~roster.is_utility).tolist():
            if self.passive[party, main]:
                notes.append(f"{roster.names[party]} has no share, as its current only follows the voltage")
            elif parts.spread[party, main, -1] > VAGUE**2:
                notes.append(f"{roster.names[party]} has not varied enough for magnitudes to tell its share")
        if parts.misfit[main]:
            notes.append(
                "the voltage does not follow the currents as it has done, so the intervals are wider"
            )
        return notes


def _owners(fit: Fit, window: MagnitudeSamples, roster: Roster) -> Array:
    """[feeders, remainder, supply]: the party of each. A silent meter's goes to the last."""
    last, heard = len(roster) - 1, window.heard.sum(axis=0)
    feeds = np.flatnonzero(roster.is_utility).tolist()
    supply = feeds[0] if len(feeds) == 1 and (feeds[0] == last or heard[feeds[0]]) else last
    feeders = [meter if heard[meter] and meter != supply else last for meter in fit.layout.feeders]
    return np.array([*feeders, last, supply])


def _emission(
    fit: Fit,
    seen: Observed,
    found: SolvedBus,
    window: MagnitudeSamples,
    step_s: float,
    owners: Array,
    roster: Roster,
) -> Emission:
    """Of the feeders and the supply. The remainder's is only a guess from its load."""
    own = np.s_[..., -len(window) :]
    sources, size = found.sources[:-1][own], np.abs(found.ohms)
    background = (found.voltage * found.divisor - found.sources.sum(axis=0))[own]
    levels = np.concatenate([np.abs(sources) / size, [np.abs(background)]])
    level, error = np.full((2, len(window), len(roster), len(fit.orders)), np.nan)
    effect_pct = np.ones(level.shape[1:]) * 100 / roster.bus.phase_voltage_v
    for part, party in zip(levels, np.delete(owners, -2).tolist(), strict=True):
        if np.count_nonzero(owners == party) == 1 or roster.is_utility[party]:
            level[:, party] = np.where(seen.given[0][own], np.median(part, axis=0), np.nan).T
            error[:, party] = np.hypot(part.std(axis=0).T, EMISSION_ERROR * level[:, party])
    effect_pct[~roster.is_utility] *= np.median(size[..., 0], axis=0)
    return Emission(window.time, step_s, fit.orders, level, error, effect_pct)
