"""Samples to readings: harmd's speed and accuracy beside pqopen-lib's, on six channels at 12.8 kHz."""

import argparse
import time
from collections.abc import Callable

import numpy as np
from daqopen.channelbuffer import AcqBuffer
from pqopen.powersystem import PowerSystem

from harmd.core.arrays import Phasors, Reals
from harmd.waveform.readings import EventThresholds, Framer
from harmd.waveform.samples import Connection, SampleBlock, Tap, pieces

RATE_HZ = 12_800
BLOCK_SAMPLES = RATE_HZ  # both get a second at a time
ORDERS = np.arange(1, 50)
RMS = np.where(ORDERS == 1, 230, np.where(ORDERS % 2, 23 / ORDERS, 0.23))  # down to 0.1 %
TRUTH = RMS * np.exp(0.7j * (ORDERS - 1) ** 2)
CASES = [(49.5, 0), (49.83, 0), (50, 0), (50.21, 0), (50.5, 0), (49.5, 0.01), (49.5, 0.1), (50.5, -0.2)]


def waves(seconds: float, frequency_hz: float, drift_hz_s: float) -> Reals:
    """Three voltages, and three currents of a tenth their size."""
    time_s = np.arange(round(seconds * RATE_HZ)) / RATE_HZ
    turns = frequency_hz * time_s + drift_hz_s * time_s**2 / 2 + 0.1 - np.arange(3)[:, None] / 3
    voltage = np.sqrt(2) * np.polyval([*TRUTH[::-1], 0], np.exp(2j * np.pi * turns)).real
    return np.concatenate([voltage, voltage / 10])


def with_harmd(values: Reals) -> Phasors:
    """L1's voltage, [window, order]. Timing, events and all six channels are worked out on the way."""
    blocks = (
        SampleBlock(np.arange(at, at + BLOCK_SAMPLES) / RATE_HZ, values[:, at : at + BLOCK_SAMPLES])
        for at in range(0, values.shape[1], BLOCK_SAMPLES)
    )
    connection = Connection("meter", (Tap(0), Tap(1), Tap(2)), (Tap(3), Tap(4), Tap(5)))
    framer = Framer(50, EventThresholds(230))
    batches = [framer.frames(connection.samples(p, 0), p.opens, p.closes) for p in pieces(blocks)]
    return np.concatenate([frames.voltage[:, 0, : len(ORDERS)] for frames in batches if frames])


def with_pqopen(values: Reals) -> Phasors:
    """The same, as magnitudes."""
    buffers = [AcqBuffer() for _ in values]
    system = PowerSystem(zcd_channel=buffers[0], input_samplerate=RATE_HZ)
    for phase in range(3):
        system.add_phase(u_channel=buffers[phase], i_channel=buffers[3 + phase])
    system.enable_harmonic_calculation(50)
    for at in range(0, values.shape[1], BLOCK_SAMPLES):
        for buffer, channel in zip(buffers, values, strict=True):
            buffer.put_data(channel[at : at + BLOCK_SAMPLES])
        system.process()
    rms, _ = system.output_channels["U1_H_rms"].read_data_by_acq_sidx(0, values.shape[1])
    return np.asarray(rms[2:, ORDERS], np.complex128)  # it needs two windows to settle


def _processor_s(run: Callable[[Reals], Phasors], values: Reals) -> float:
    started = time.process_time()
    run(values)
    return time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="of the record that is timed")
    seconds = parser.parse_args().seconds
    print("| Hz | Drift, Hz/s | Worst magnitude, % | Worst angle, degrees | pqopen-lib's magnitude, % |")
    print("|---|---|---|---|---|")
    for frequency_hz, drift_hz_s in CASES:
        values = waves(5, frequency_hz, drift_hz_s)
        ours, theirs = with_harmd(values) / TRUTH, with_pqopen(values) / TRUTH
        ours_pct, theirs_pct = (100 * np.abs(np.abs(ratio) - 1).max() for ratio in (ours, theirs))
        degrees = np.abs(np.angle(ours, deg=True)).max()
        print(f"| {frequency_hz} | {drift_hz_s} | {ours_pct:.3f} | {degrees:.3f} | {theirs_pct:.1f} |")
    values = waves(seconds, 49.9, 0.001)
    rounds = [[_processor_s(run, values) for run in (with_harmd, with_pqopen)] for _ in range(3)]
    ours_s, theirs_s = np.min(rounds, axis=0)
    print(
        f"\nTimes real time, best of 3: harmd {seconds / ours_s:.0f}, pqopen-lib {seconds / theirs_s:.0f}. "
        f"Ratio {theirs_s / ours_s:.1f}."
    )


if __name__ == "__main__":
    main()
