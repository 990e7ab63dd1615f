"""Waveforms with known phasors, and files that hold them."""

import numpy as np

from harmd.config import load_settings
from harmd.core.frames import Frames
from harmd.sources.files import Context, ReadOptions
from harmd.sources.files.input_file import InputFile
from harmd.sources.files.recording import read_file

VOLTAGE = {1: 230, 5: 9 * np.exp(0.5j), 7: 4 * np.exp(-2j)}
CURRENT = {1: 40 * np.exp(-0.4j), 5: 8 * np.exp(2.2j), 7: 3 * np.exp(1j)}
STORED = {"BINARY": ("<i2", -(2**15)), "BINARY32": ("<i4", -(2**31)), "FLOAT32": ("<f4", -3.4028235e38)}
CHANNELS = [(f"{q}{p}", p, unit) for q, unit in (("V", "V"), ("I", "A")) for p in "ABC"]


def wave(phasors, turns, phases=3):
    turns = turns + 0.13 - np.arange(phases)[:, None] / phases
    return sum(
        np.sqrt(2) * (value * np.exp(2j * np.pi * order * turns)).real for order, value in phasors.items()
    )


def six(time_s, frequency_hz=50.1):
    return np.concatenate([wave(VOLTAGE, frequency_hz * time_s), wave(CURRENT, frequency_hz * time_s)])


def assert_true(frames, *, voltage=1.0, current=1.0, phases=3, within=2e-3):
    """Every reading holds VOLTAGE and CURRENT times a factor, and nothing at order 3."""
    assert len(frames)
    for values, phasors, factor in ((frames.voltage, VOLTAGE, voltage), (frames.current, CURRENT, current)):
        assert np.abs(values[:, :, 2]).max() < within * abs(factor * phasors[7])
        for order, value in phasors.items():
            expected = factor * value * np.exp(-2j * np.pi * order * np.arange(phases) / phases)
            assert np.abs(values[:, :, order - 1] / expected - 1).max() < within


def comtrade(
    folder,
    values=None,
    *,
    data_type="ASCII",
    revision="1999",
    rates=((3200, 1400),),
    stamps_us=None,
    channels=CHANNELS,
    tail="0,-32767,32767,1,1,P",
    date="02/03/2026,06:00:00.250000",
    extra="1\n",
    combined=False,
):
    """Writes a record with 17 digital channels, and returns the path of its .cfg or .cff."""
    count = rates[-1][1]
    values = six(np.arange(count) / 3200) if values is None else values
    gains = np.nanmax(np.abs(values), axis=1) / 30000
    stored = np.round(values / gains[:, None] - 100)
    tails = [tail] * len(channels) if isinstance(tail, str) else tail
    text = f"Station,Relay{',' + revision if revision else ''}\n{len(channels) + 17},{len(channels)}A,17D\n"
    for at, (name, phase, unit) in enumerate(channels):
        text += f"{at + 1},{name},{phase},,{unit},{gains[at]:.9g},{100 * gains[at]:.9g},{tails[at]}\n"
    text += "".join(f"{at + 1},Trip {at},,,0\n" for at in range(17))
    text += f"50\n{len(rates) if rates[0][0] else 0}\n" + "".join(f"{rate},{last}\n" for rate, last in rates)
    text += f"{date}\n{date}\n{data_type}\n{extra}"
    stamps = np.zeros(count) if stamps_us is None else np.round(stamps_us)
    if data_type == "ASCII":
        rows = np.column_stack([np.arange(count) + 1, stamps, np.nan_to_num(stored.T, nan=99999)]).astype(int)
        data = "".join(",".join(map(str, row)) + ",0" * 17 + "\r\n" for row in rows.tolist()).encode()
    else:
        kind, marker = STORED[data_type]
        rows = np.zeros(count, [("n", "<u4"), ("t", "<u4"), ("a", kind, (len(channels),)), ("d", "<u2", 2)])
        rows["n"], rows["t"], rows["a"] = np.arange(count) + 1, stamps, np.nan_to_num(stored.T, nan=marker)
        data = rows.tobytes()
    if combined:
        kind = "ASCII" if data_type == "ASCII" else f"BINARY: {len(data)}"
        head = (
            f"--- file type: CFG ---\n{text}--- file type: HDR ---\nA note\n--- file type: DAT {kind} ---\n"
        )
        (folder / "r.cff").write_bytes(head.replace("\n", "\r\n").encode() + data)
        return folder / "r.cff"
    (folder / "r.cfg").write_text(text)
    (folder / "r.dat").write_bytes(data)
    return folder / "r.cfg"


def table(folder, header, times, values, delimiter=","):
    rows = (
        delimiter.join([str(time), *(f"{x:.4f}" for x in row)])
        for time, row in zip(times, values.T, strict=True)
    )
    (folder / "w.csv").write_text("\n".join([header, *rows, ""]))
    return folder / "w.csv"


def site(folder, wiring="4-wire", meters=("m",), kv=0.4, hz=50, role="customer", extra=""):
    text = f'[[bus]]\nname = "b"\nnominal_kv = {kv}\nwiring = "{wiring}"\nfrequency_hz = {hz}\n'
    text += "".join(f'[[bus.party]]\nname = "{m}"\nrole = "{role}"\nmeter = "{m}"\n' for m in meters)
    (folder / "site.toml").write_text(text + extra)
    return load_settings(folder / "site.toml")


def read_all(*paths, settings=None, **options):
    """The readings by meter, and the notes."""
    context = Context(settings, ReadOptions(**options))
    batches = [frames for path in paths for frames in read_file(InputFile(path, context), context) or ()]
    meters = dict.fromkeys(frames.meter for frames in batches)
    return {m: Frames.join([f for f in batches if f.meter == m]) for m in meters}, " ".join(
        context.tally.notes()
    )


def read(*paths, **options):
    by_meter, notes = read_all(*paths, **options)
    (frames,) = by_meter.values()
    return frames, notes
