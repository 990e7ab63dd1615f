"""Finds metering faults in how the currents change, which works even where much of the load is not metered.

Whatever a feeder's current does, the incomer's must do too. And a lagging load that comes on must lower the
voltage, however much its feeder exports.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from harmd.core.arrays import TINY, Array, Ints, Mask, Phasors, Reals, by_minute
from harmd.core.results import MINUTE_S
from harmd.core.roster import Roster
from harmd.engine.alerts.wiring_angles import looks_capacitive, wrong_sign
from harmd.engine.alerts.wiring_means import MeterMeans, WiringFault, describe_gain, fault
from harmd.engine.align.signals import Signals

BIN_S = 20.0  # means over this long are compared, so that clocks a few seconds apart matter little
MINUTE_MEANS = (1, 2, 3, 2, 1)  # makes changes between minutes from those between bins
MEMORY_BINS = 120  # 40 minutes. A judgement: enough changes to fit a dozen feeders' factors
LATEST_BINS = 9  # three minutes, which is as long as a fault takes to be raised
OUTLIER = 3.0  # times the median misfit, where a change's weight halves: about 2.5 standard deviations
# A judgement: how much more a step may count where only the sign is asked. Otherwise 1, as an unmetered load
# may switch in step with a metered one.
STEP_LEVERAGE = 6.0
VOTE_MEMORY = 60  # steps: about five times the dozen that `SURE_VOTES` needs
SIGNIFICANT = 5.0  # standard errors: the test is made every window for years, and its errors are not normal
TOLERATED_GAIN = 0.25  # a judgement: skewed clocks and unmetered load bend a sound meter's factor by less
UNRELATED_GAIN = 0.1  # a smaller factor is taken for none, as a CT ratio is seldom wrong by more than tenfold
CLEAR_STEP = 0.03  # of a meter's current. A judgement: well above its fluctuation from bin to bin
CLEAR_EXPORT = 0.2  # of a meter's apparent power: a bank's or reactor's angle error gives far less
LEAST_NOISE = 3e-4  # of a meter's current: about the last of four digits
# Of the pull of a feeder's own noise, which is added to its factor's standard error. A judgement.
NOISE_BIAS = 0.4
SURE_VOTES = 3.5  # standard deviations of a fair vote: 13 steps that all agree, or 1 chance in 4,000
OWN_STEP = 5  # times the voltage's relative change: more than a still load's current follows it by
LEADING_STEP = 0.5  # of the bin's largest change: a smaller one did not decide the voltage
SUPPLY_ANGLES_RAD = (0.25, 1.53)  # X/R from 0.25, a thin cable, to 25, a large transformer
JITTER_TO_NOISE = 1.2  # from the median of a complex normal change to its rms: 1 / root(ln 2)
HALF_PROOF = 0.5  # is enough to keep an alert, or to clear an export, so that neither flaps
NEAR_SIGN = 0.6  # a factor this near 1 or -1 has that sign. A judgement: a phase's turn is 1 away
BALANCE = 0.1  # of a meter's current: a remainder so small rules out its reversal, which leaves 2
SPARE_CHANGES = 6  # beyond two for each feeder. A judgement: the misfit's median needs a few
PASSES = 4  # of reweighting. A judgement: the factors are wanted to a few percent only
RIDGE = 1e-9  # keeps the fit solvable when a feeder is idle, and is far below one scaled change, which is 1
LEAST_MISFIT = 1e-6  # the square of 0.1 % of a change, which the best class of CT gives
MENDED = 0.25  # of the faulty meters' misfit. A judgement: sound ones must fit clearly better
APART = 3  # standard errors, for a difference that only shapes or backs a finding
ALSO_OFF = 2.5  # standard errors, which two feeders must pass to blame the incomer. A judgement
ALIKE_GAIN = 0.15  # of their mean: feeders' factors so near have one cause. A judgement
UNTURNED = 0.5  # the sine of 30 degrees: a common factor so near the real axis is a plain reversal
SUPPORTING_GAIN = 0.08  # off 1: less than a ratio that the means can find, which is a tenth or more
PRECISE = 0.2  # of a factor: with a larger standard error, `SIGNIFICANT` of them span all of it


class Bins(NamedTuple):
    """One minute's. The fields are as in `Polarity`."""

    number: int
    changes: Phasors
    last_i1: Phasors
    last_v1: Reals
    noise_a: Reals
    votes: Reals
    ballots: Reals
    steps: Phasors


@dataclass
class Polarity:
    """The latest changes from one bin to the next."""

    changes: Phasors  # [bin, meter], in fundamental current
    votes: Reals  # [meter]: the steps that moved the voltage the wrong way, less those that did not
    ballots: Reals
    last_i1: Phasors  # [meter], in the last bin
    last_v1: Reals  # empty after a gap
    noise_a: Reals  # [meter]: the change from bin to bin that its own noise would make
    proven: Mask  # [meter]: it was seen to be the right way round, even though it exports
    steps: Phasors  # [step, the change in the supply's current and the voltage's relative rise]

    @classmethod
    def empty(cls, meters: int) -> Self:
        currents = np.zeros((1, meters), np.complex128)
        votes, ballots, noise_a = np.zeros((3, meters))
        proven, steps = np.zeros(meters, bool), np.zeros((0, 2), np.complex128)
        return cls(currents[:0], votes, ballots, currents[0], np.empty(0), noise_a, proven, steps)

    @property
    def unproven(self) -> Mask:
        """[meter]: it seems to export, and nothing has yet told that from a reversed CT."""
        return (self.last_i1.real < -CLEAR_EXPORT * np.abs(self.last_i1)) & ~self.proven

    def binned(self, signals: Signals, usable: Mask, slot_s: float, roster: Roster) -> list[Bins | None]:
        """The next minutes, for `add`; None for one with a gap. `usable` is [minute, slot]."""
        minutes, each = usable.shape
        whole: list[bool] = np.logical_and.reduce(
            usable & by_minute(signals.present[:, -1], minutes), 1
        ).tolist()
        starts, sizes = _bins(slot_s, each)
        currents = by_minute(signals.i1[:, :-1], minutes)
        i1 = np.add.reduceat(currents, starts, axis=1) / sizes * roster.polarity
        v1 = np.add.reduceat(by_minute(signals.v1[:, :-1], minutes), starts, axis=1) / sizes
        change = _changes(i1, self.last_i1)
        rise = _changes(v1, self.last_v1 if len(self.last_v1) else v1[0, 0]) / np.maximum(v1, TINY)
        follows = [bool(len(self.last_v1)), *whole[:-1]]
        clear = np.abs(change) > np.maximum(CLEAR_STEP, OWN_STEP * np.abs(rise)) * np.abs(i1)
        clear[:, 0] &= np.array(follows)[:, None]
        noise_a = LEAST_NOISE * np.abs(i1[:, -1])
        if each > 2 * len(starts):
            jitter = _median(np.abs(currents[:, 1:] - currents[:, :-1]).swapaxes(0, 1))
            noise_a = np.maximum(noise_a, JITTER_TO_NOISE * jitter / (each / len(starts)) ** 0.5)
        changes = [own if joined else own[1:] for own, joined in zip(change, follows, strict=True)]
        supply = _supplying(roster)
        steps = np.stack([change[..., supply].sum(axis=2), rise[..., supply[0]]], axis=2)
        columns = (
            [len(starts)] * minutes,
            changes,
            i1[:, -1],
            v1[:, -1],
            noise_a,
            *_votes(change, rise, clear),
            map(np.compress, clear[..., supply].any(axis=2), steps, [0] * minutes),
        )
        return [bins if is_whole else None for bins, is_whole in zip(map(Bins, *columns), whole, strict=True)]

    def add(self, bins: Bins | None, roster: Roster) -> None:
        if bins is None:
            self.last_v1 = self.last_v1[:0]
            return
        self.last_i1, self.last_v1 = bins.last_i1, bins.last_v1
        self.changes = np.concatenate([self.changes, bins.changes])[-MEMORY_BINS:]
        self.noise_a += (bins.noise_a - self.noise_a) * (bins.number / max(len(self.changes), bins.number))
        if len(bins.steps):
            self.steps = np.concatenate([self.steps, bins.steps])[-MEMORY_BINS:]
        if bins.ballots.any():
            fading = 1 - bins.ballots / VOTE_MEMORY
            self.votes, self.ballots = fading * self.votes + bins.votes, fading * self.ballots + bins.ballots
        if (self.last_i1.real < 0).any() and self.unproven.any():
            self.proven |= self.unproven & self._is_forward(roster)

    def _is_forward(self, roster: Roster) -> Mask:
        forward: Mask = self.votes < -HALF_PROOF * SURE_VOTES * np.sqrt(self.ballots + 1)
        if roster.has_cross_check:
            feeds = roster.is_utility[:-1]
            gains, errors = self.gains(roster, STEP_LEVERAGE)
            agrees = (np.abs(gains - 1) < NEAR_SIGN) & (np.abs(gains + 1) > SIGNIFICANT * errors)
            forward[~feeds] |= agrees
            forward[feeds] |= agrees.any()
            forward |= abs(self.last_i1 @ roster.polarity) < BALANCE * np.abs(
                self.last_i1
            )  # the bus balances
        return forward

    def gains(self, roster: Roster, leverage: float = 1.0) -> tuple[Phasors, Reals]:
        """Per feeder, the factor that turns its changes into the incomers', and its standard error.

        No change counts for more than `leverage` times a typical one. The weights shun what the fit does not
        explain, which is mostly the steps of unmetered load. A feeder's own noise never reaches the incomer,
        and so pulls its factor towards zero.
        """
        feeds = roster.is_utility[:-1]
        count = int((~feeds).sum())
        if not roster.has_cross_check or len(self.changes) < 2 * count + SPARE_CHANGES:
            return np.ones(count, np.complex128), np.full(count, np.inf)
        size = np.linalg.norm(self.changes[:, ~feeds], axis=1)
        scale = np.maximum(size, leverage * _median(size) + TINY)
        scaled = self.changes / scale[:, None]
        drawn, fed = scaled[:, ~feeds], scaled[:, feeds].sum(axis=1)
        weight, ridge = np.ones(len(fed)), RIDGE * np.eye(count)
        for _ in range(PASSES):
            weighted = drawn.conj().T * weight
            inverse = np.linalg.inv(weighted @ drawn + ridge)
            gains = inverse @ (weighted @ fed)
            left = np.abs(fed - drawn @ gains) ** 2
            weight = 1 / (1 + left / (OUTLIER**2 * _median(left) + LEAST_MISFIT))
        variance = max(float(weight @ left), LEAST_MISFIT) / max(weight.sum() - count, 1)
        spread = np.abs(np.diag(inverse))
        # The cap keeps an idle feeder's error finite.
        noise = np.minimum(self.noise_a[~feeds] ** 2 * (weight @ scale**-2) * spread, 1 / LEAST_MISFIT)
        return gains, np.hypot(np.sqrt(variance * spread), NOISE_BIAS * noise)

    def forget_if_mended(self, roster: Roster) -> None:
        """Drop the older changes if the latest ones fit sound meters much better than the faulty ones."""
        feeds, latest = roster.is_utility[:-1], self.changes[-LATEST_BINS:]
        if len(self.changes) > LATEST_BINS:
            drawn, fed = latest[:, ~feeds], latest[:, feeds].sum(axis=1)
            sound, faulty = np.abs(fed - drawn.sum(axis=1)), np.abs(fed - drawn @ self.gains(roster)[0])
            if np.median(sound) < MENDED * np.median(faulty):
                self.changes = latest

    def faults(self, roster: Roster, standing: Mask) -> dict[int, WiringFault]:
        """By party. A meter with a `standing` fault needs only half the proof, so that it does not flap.

        Clocks that are seconds apart shrink the factors, so a wrong ratio must show in minute means too.
        """
        proof = np.where(standing, HALF_PROOF, 1.0)
        found = self._suspects(roster, standing, proof)
        if all(suspect.ratio is None for suspect in found.values()):
            return found
        count = max(len(self.changes) - len(MINUTE_MEANS) + 1, 0)
        slow = sum(weight * self.changes[at : at + count] for at, weight in enumerate(MINUTE_MEANS))
        off = np.abs(replace(self, changes=np.asarray(slow)).gains(roster)[0] - 1)
        return {
            party: suspect
            for party, suspect in found.items()
            if suspect.ratio is None or _concerning(party, off, roster) > proof[party] * TOLERATED_GAIN
        }

    def _suspects(self, roster: Roster, standing: Mask, proof: Reals) -> dict[int, WiringFault]:
        exports = self.last_i1.real < 0
        backwards = exports & (self.votes > proof * SURE_VOTES * np.sqrt(self.ballots))
        text = "reversed CT: it seems to export, but the voltage rises when its load does"
        found = {party: fault(roster, party, text) for party in np.flatnonzero(backwards).tolist()}
        gains, errors = self.gains(roster)
        if not len(gains) or np.isinf(errors).all():
            return found
        feeders, feeds = np.flatnonzero(~roster.is_utility[:-1]), np.flatnonzero(roster.is_utility)
        errors = errors * np.minimum(proof[feeders], proof[feeds].min())
        common, common_error = np.average(gains, weights=errors**-2), (errors**-2).sum() ** -0.5
        alike = (
            np.abs(gains - common) < np.maximum(APART * errors / proof.min(), ALIKE_GAIN * abs(common))
        ).all()
        if alike and len(feeds) == 1 and abs(common) > UNRELATED_GAIN and _is_wrong(common, common_error):
            if (
                exports[feeds[0]]
                and not exports[feeders].any()
                and common.real < 0
                and abs(common.imag) < UNTURNED
            ):
                common = np.complex128(-1)
            if common == -1 or standing[feeds[0]] or (np.abs(gains - 1) > ALSO_OFF * errors).sum() > 1:
                return {int(feeds[0]): fault(roster, feeds[0], *describe_gain(1 / common))}
        wrong = _is_wrong(gains, errors)
        for party, gain, error in zip(feeders[wrong].tolist(), gains[wrong], errors[wrong], strict=True):
            if abs(gain) < max(UNRELATED_GAIN, APART * error):
                text = "not on the same bus: its load does not reach the incomer"
                found[party] = fault(roster, party, text)
            else:
                found[party] = fault(roster, party, *describe_gain(gain))
        if exports[feeders].any():  # no unmetered load can mimic a reversal, so here steps may count for more
            gains, errors = self.gains(roster, STEP_LEVERAGE)
            margin = SIGNIFICANT * errors * proof[feeders]
            reversed_ = exports[feeders] & (np.abs(gains + 1) < NEAR_SIGN) & (np.abs(gains - 1) > margin)
            found |= {
                party: fault(roster, party, *describe_gain(-1)) for party in feeders[reversed_].tolist()
            }
        return found

    def mirrored(self, roster: Roster, means: MeterMeans, standing: Mask) -> dict[int, WiringFault]:
        """A wrong sign that no other meter contradicts. It is laid at the supply's first meter."""
        supply = _supplying(roster)
        party, backwards = int(supply[0]), bool((means.rotation < 0).all())
        proof = HALF_PROOF if standing[party] else 1.0
        if not looks_capacitive(self.steps, complex(self.last_i1[supply].sum()), backwards, proof):
            return {}
        text = (
            "wrong sign of angles or Q, here and in every meter of its kind: load steps make the supply look "
            f"capacitive at the fundamental. {wrong_sign(means.has_angles(party))}"
        )
        return {party: fault(roster, party, text)}

    def mirrors(self, party: int, roster: Roster) -> bool:
        """Whether all changes would agree if this meter's Q had the other sign."""
        changes = np.where(np.arange(len(self.last_i1)) == party, self.changes.conj(), self.changes)
        gains, errors = replace(self, changes=changes).gains(roster)
        off = np.where(errors < PRECISE, np.abs(gains - 1), np.inf)
        return bool(len(off)) and _concerning(party, off, roster) < SUPPORTING_GAIN

    def supports(self, party: int, roster: Roster) -> bool:
        """Whether the changes, too, suggest that this meter's ratio is wrong."""
        gains, errors = self.gains(roster)
        return _concerning(party, np.abs(gains - 1) - np.maximum(SUPPORTING_GAIN, APART * errors), roster) > 0


def _supplying(roster: Roster) -> Ints:
    """The meters whose currents add up to the supply's: the incomers, or else all."""
    feeds = roster.is_utility[:-1]
    return np.flatnonzero(feeds | ~feeds.any())


def _changes(means: Array, before: Array) -> Array:
    """[minute, bin, meter]: from the bin before."""
    bins = means.reshape(-1, len(before))
    changes: Array = bins - np.concatenate([before[None], bins[:-1]])
    return changes.reshape(means.shape)


def _votes(change: Phasors, rise: Reals, clear: Mask) -> tuple[Reals, Reals]:
    """[minute, meter]: votes and ballots. A sign counts if resistive and inductive supplies agree on it."""
    resistive, inductive = (np.sign((change * np.exp(1j * angle)).real) for angle in SUPPLY_ANGLES_RAD)
    size = np.abs(change)
    clear = clear & (resistive == inductive) & (size > LEADING_STEP * size.max(axis=2, keepdims=True))
    return (clear * inductive * np.sign(rise)).sum(axis=1), clear.sum(axis=1, dtype=np.float64)


def _concerning(party: int, by_feeder: Reals, roster: Roster) -> float:
    """A feeder's own value, or for an incomer the largest."""
    return float(
        by_feeder.max() if roster.is_utility[party] else by_feeder[(~roster.is_utility[:party]).sum()]
    )


@cache
def _bins(slot_s: float, slots: int) -> tuple[Ints, Ints]:
    """Where each of a minute's bins starts, and a column of their sizes."""
    starts = np.unique(np.arange(0, MINUTE_S, BIN_S) // slot_s).astype(np.int64)
    return starts, np.diff(starts, append=slots)[:, None]


def _median(values: Reals) -> Reals:
    """Along the first axis; of two middle values, the higher."""
    middle: Reals = np.sort(values, axis=0)[len(values) // 2]
    return middle


def _is_wrong(gain: Array | complex, error: Array | float) -> Mask:
    precise = error < PRECISE * np.maximum(np.abs(gain), 1)
    wrong: Mask = precise & (np.abs(gain - 1) > np.maximum(TOLERATED_GAIN, SIGNIFICANT * error))
    return wrong
