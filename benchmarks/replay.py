"""`harmd replay` beside `pandas.read_csv` on the same file, each as a whole process, at two lengths.

The file has three meters with a reading every 3 s, of three phases and five orders. Memory is the peak of
the resident sizes of a command's processes, added up. Linux only.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harmd.clock import iso
from harmd.core.frames import PHASES, Frames
from harmd.simulator.export import site_toml
from harmd.simulator.simulation import Simulation
from harmd.simulator.substation import STADIUM

SITE = replace(STADIUM, wiring="3-wire", orders=(1, 5, 7, 11, 13))
HOUR_S = 3600
LOOK_EVERY_S = 0.02


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    memory_mb: float


def write_recording(path: Path, hours: int) -> None:
    """In time order, and to an instrument's resolution."""
    simulation, part = Simulation(SITE), path.with_suffix(".part")
    with part.open("w") as file:
        file.write("time,meter,phase,order,v_rms,v_deg,i_rms,i_deg\n")
        for hour in range(hours):
            batches = simulation.frames((hour + 1) * HOUR_S, hour * HOUR_S)
            file.writelines(sorted(text for frames in batches for text in _readings(frames)))
    part.replace(path)


def _readings(frames: Frames) -> list[str]:
    lines = "".join(
        f"@,{frames.meter},{phase},{order},%.3f,%.2f,%.4f,%.2f\n"
        for phase in PHASES
        for order in frames.orders
    )
    columns = [f for part in (frames.voltage, frames.current) for f in (abs(part), np.angle(part, deg=True))]
    values = np.stack(columns, axis=-1).reshape(len(frames), -1).tolist()
    return [
        (lines % tuple(row)).replace("@", iso(stamp))
        for stamp, row in zip(frames.time.tolist(), values, strict=True)
    ]


def measure(*arguments: str | Path) -> Cost:
    """Runs Python with these arguments."""
    start, peaks_kb = time.perf_counter(), {}
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    before = os.times()
    while process.poll() is None:
        _note_peaks(process.pid, peaks_kb)
        time.sleep(LOOK_EVERY_S)
    wall_s, after = time.perf_counter() - start, os.times()
    if process.returncode:
        raise SystemExit(f"{arguments} ended with status {process.returncode}")
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    return Cost(wall_s, cpu_s, sum(peaks_kb.values()) * 1024 / 1e6)


def _note_peaks(pid: int, peaks_kb: dict[int, int]) -> None:
    with suppress(OSError, IndexError):  # it has just ended
        peaks_kb[pid] = int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in children.read_text().split():
                _note_peaks(int(child), peaks_kb)


def compare(folder: Path, hours: int, repeats: int) -> Cost:
    """Prints the quickest run of each, and returns harmd's."""
    recording, site = folder / f"frames-{hours}h.csv", folder / "site.toml"
    site.write_text(site_toml(SITE))
    if not recording.exists():
        write_recording(recording, hours)
    peer = "-c", "import sys, pandas; pandas.read_csv(sys.argv[1])", recording
    own = "-m", "harmd", "replay", recording, "--config", site, "--out", folder / f"out-{hours}h"
    runs = [(measure(*peer), measure(*own)) for _ in range(repeats)]
    pandas, harmd = map(min, zip(*runs, strict=True))
    _print(f"{hours} hours, {recording.stat().st_size / 1e6:.0f} MB", "wall s", "CPU s", "peak MB")
    _print("  pandas.read_csv", *(f"{value:.1f}" for value in pandas))
    _print("  harmd replay", *(f"{value:.1f}" for value in harmd))
    _print("  ratio", *_ratios(harmd, pandas))
    return harmd


def _ratios(cost: Cost, base: Cost) -> list[str]:
    return [f"{value / other:.2f}" for value, other in zip(cost, base, strict=True)]


def _print(name: str, *cells: str) -> None:
    print(f"{name:<28}" + "".join(f"{cell:>9}" for cell in cells), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, nargs="+", default=[8, 80], help="the lengths of the files")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each command; the quickest counts")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the files here, and use them again")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        costs = {hours: compare(folder, hours, arguments.repeats) for hours in arguments.hours}
    short, long = min(costs), max(costs)
    if long > short:
        _print(f"harmd, {long / short:g} times the data", *_ratios(costs[long], costs[short]))


if __name__ == "__main__":
    main()
