"""Sampled Values from frames to readings. The frames are made by open61850, not by harmd."""

import csv
import struct
import sys
from dataclasses import replace

import numpy as np
import pytest
from open61850 import pcap, sv

from harmd.commands.convert import convert_files
from harmd.commands.impedance import _records, run_impedance
from harmd.config import load_settings
from harmd.core.errors import InputError
from harmd.core.frames import Frames
from harmd.daemon.conversions import conversions
from harmd.simulator.merging_units import stream_frames
from harmd.sources.build import build_sources
from harmd.sources.files import Context, ReadOptions, Recording
from harmd.sources.iec61850.sampled.decoding import decode

START = 1_767_592_800
V1, V5, I1, I5 = 6350, 190 * np.exp(1j), 200 * np.exp(-0.4j), 30 * np.exp(2j)
BUS = '[[bus]]\nname = "pcc"\nnominal_kv = 11\nwiring = "3-wire"\n'
BUS += '[[bus.party]]\nname = "p"\nrole = "customer"\nmeter = "m"\n'
METER = '[[meter]]\nname = "m"\nsource = "sampled-values"\ninterface = "bus"\nsv_id = "A"\n'


def counts(numbers, rate):
    """[sample, channel, value or quality] of 9-2LE, at 49.9 Hz."""
    turn = np.exp(2j * np.pi * (49.9 * numbers[:, None] / rate - np.arange(4) / 3))
    data = np.zeros((len(numbers), 8, 2), int)
    data[:, :4, 0] = np.round(2**0.5 * (I1 * turn + I5 * turn**5).real * 1000)
    data[:, 4:, 0] = np.round(2**0.5 * (V1 * turn + V5 * turn**5).real * 100)
    return data


def stream(sv_id="A", seconds=2.0, rate=4000, asdus=1, synch=2, change=None, lag_s=0.001, first=1000, **more):
    numbers = np.arange(first, first + round(seconds * rate))
    data = counts(numbers, rate)
    data = change(data) if change else data
    units = [
        sv.SvAsdu(sv_id, n % rate, 1, synch, values.astype(">i4").tobytes())
        for n, values in zip(numbers.tolist(), data, strict=True)
    ]
    places = {"dst_mac": "01:0c:cd:04:00:01", "src_mac": "02:00:00:00:00:01", "app_id": 0x4000, **more}
    return [
        (START + (first + at) / rate + lag_s, sv.encode_sv_frame(sv.SvPDU(units[at : at + asdus]), **places))
        for at in range(0, len(units), asdus)
    ]


def setting(where, value):
    def change(data):
        data[where] = value
        return data

    return change


def without_voltage(sv_id="A", **more):
    return stream(sv_id, change=setting(np.s_[:, 4:], (0, 1)), **more)


def simulated(packets):
    return [(time, frame[:18] + b"\x80" + frame[19:]) for time, frame in packets]


def merged(*streams):
    return sorted((packet for own in streams for packet in own), key=lambda packet: packet[0])


def site(folder, keys=""):
    (folder / "site.toml").write_text(BUS + METER + keys)
    return load_settings(folder / "site.toml")


def written(folder, packets):
    with pcap.PcapWriter(folder / "bus.pcap") as file:
        for time, frame in packets:
            file.write(frame, time)
    return folder / "bus.pcap"


def read(folder, packets, keys=None, meter=None):
    """A meter's whole readings, and the notes."""
    path = written(folder, packets) if isinstance(packets, list) else packets
    recording = Recording([path], Context(None if keys is None else site(folder, keys)), folder)
    frames = Frames.join([f for batch in recording for f in batch if meter in (None, f.meter)])
    return frames[np.isfinite(frames.voltage + frames.current).all(axis=(1, 2))], " ".join(recording.notes())


def assert_true(frames, count):
    assert len(frames) == count
    assert np.allclose(frames.voltage[:, 0, [0, 4]], [V1, V5], rtol=1e-3)
    assert np.allclose(frames.current[:, 0, [0, 4]], [I1, I5], rtol=1e-3)
    assert np.allclose(frames.current[:, 1, 0], I1 * np.exp(-2j * np.pi / 3), rtol=1e-3)


def live(folder, packets, keys=""):
    """The readings and refusals of the live source, which is handed half a second at a time."""
    [source] = build_sources(site(folder, keys))
    size = round(len(packets) / abs(packets[-1][0] - packets[0][0]) / 2) if "interval_s" not in keys else 2000
    harvests = [source.digest(packets[at : at + size]) for at in range(0, len(packets), size)]
    readings = [frames for harvest in harvests for frames in harvest.readings]
    refusals = {reason: detail for harvest in harvests for _, reason, detail in harvest.refusals}
    return Frames.join(readings) if readings else (), refusals


@pytest.mark.parametrize(("rate", "asdus"), [(4000, 1), (12_800, 8), (4800, 2), (14_400, 6)])
def test_a_capture_gives_true_phasors_at_each_rate(tmp_path, rate, asdus):
    frames, notes = read(tmp_path, stream(seconds=1.1, rate=rate, asdus=asdus, vlan_id=5))
    assert_true(frames, 5)
    assert frames.meter == "A"
    assert frames.time[0] == pytest.approx(START + 1000 / rate + 10 / 49.9, abs=1e-4)
    assert "samples were" not in notes


def test_pcapng_is_read_and_a_cut_file_keeps_what_it_has(tmp_path):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    blocks = [
        block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)),
        block(1, struct.pack("<II", 1, 0)),
    ]
    for time, frame in stream(seconds=0.5):
        head = struct.pack("<5I", 0, *divmod(round(time * 1e6), 2**32), len(frame), len(frame))
        blocks.append(block(6, head + frame))
    (tmp_path / "bus.pcapng").write_bytes(b"".join(blocks)[:-9])
    frames, notes = read(tmp_path, tmp_path / "bus.pcapng")
    assert_true(frames, 2)
    assert "cannot be read beyond frame 1,999" in notes


def test_time_comes_from_the_count_however_slow_the_sender(tmp_path):
    packets = [(START + 0.25 + at / 100, frame) for at, (_, frame) in enumerate(stream(seconds=1.1))]
    assert_true(read(tmp_path, packets)[0], 5)


@pytest.mark.parametrize(
    ("spoil", "count", "note"),
    [
        (lambda p: p[:1200] + p[1207:], 8, "7 samples were lost"),
        (lambda p: p[:1200] + p[5200:], 3, "4,000 samples were lost"),
        (lambda p: merged(p, p), 9, "8,000 samples were repeated"),
        (lambda p: [*p[:100], *p[110:120], *p[100:110], *p[120:]], 9, "Va"),
        (
            lambda p: merged(p, [(p[1200][0], p[1200][1][:-5] + b"\1\0\0\0\0")]),
            8,
            "1 samples were repeated with",
        ),
        (
            lambda p: merged(p, simulated(stream(change=lambda d: d * 2))),
            9,
            "8,000 samples were marked as sim",
        ),
        (lambda p: merged(p, [(START, p[0][1][:60]), (START, bytes(60)), (START, b"")]), 9, "1 malformed"),
        (lambda p: stream(change=setting(np.s_[1200, 1, 1], 3)), 8, "1 samples were invalid"),
        (lambda p: stream(change=setting(np.s_[1200, 5, 1], 0x800)), 8, "1 samples were of the quality test"),
        (lambda p: stream(change=setting(np.s_[:, [0, 3], 1], (0x2000, 1))), 9, "Va"),
        (lambda p: p[:1200] + stream(synch=0)[1200:], 8, "6,800 samples were not synchronised"),
    ],
)
def test_irregular_samples_are_counted_and_spoil_no_reading(tmp_path, spoil, count, note):
    frames, notes = read(tmp_path, spoil(stream()), "")
    assert_true(frames, count)
    assert note in notes


def test_damaged_frames_never_raise():
    random, [(_, frame), *_] = np.random.default_rng(1), stream(seconds=0.01, asdus=2)
    rows = np.tile(np.frombuffer(frame, np.uint8), (1000, 1))
    rows[np.arange(1000), random.integers(14, 60, 1000)] = random.integers(0, 256, 1000)
    decoded = decode([(0.0, row.tobytes()) for row in rows] + [(0.0, frame[:n]) for n in range(len(frame))])
    assert decoded.malformed > len(frame)
    assert sum(map(len, decoded.streams.values())) > 500


def test_a_capture_with_no_whole_window_says_why(tmp_path):
    packets = stream(seconds=0.02)
    with pytest.raises(InputError, match=r"no whole window.*7 samples were lost"):
        read(tmp_path, packets[:5] + packets[12:])
    with pytest.raises(InputError, match="simulated = true"):
        read(tmp_path, simulated(packets), "")
    with pytest.raises(InputError, match='has the streams "B", and no meter reads them'):
        read(tmp_path, stream("B", seconds=0.02), "")


@pytest.mark.parametrize("keys", [None, 'voltage_from = "V"'])
def test_one_units_voltage_serves_anothers_current_with_the_clock_half_a_second_out(tmp_path, keys):
    packets = merged(without_voltage(lag_s=0.499), stream("V", lag_s=0.501))
    assert_true(read(tmp_path, packets, keys, "m" if keys else "A")[0], 9)


@pytest.mark.parametrize(("ours", "theirs"), [(0, 0), (2, 0), (1, 2), (5, 6)])
def test_units_on_different_clocks_are_never_paired(tmp_path, ours, theirs):
    packets = merged(without_voltage(seconds=0.5, synch=ours), stream("V", seconds=0.5, synch=theirs))
    with pytest.raises(InputError, match="2,000 samples were left out, as the other stream"):
        read(tmp_path, packets, 'voltage_from = "V"')


def scl(folder, revision=1, sets=1):
    """Three voltages, then currents in the order C, B, A and in steps of 10 mA."""
    nodes = [("", "TVTR", n, "VolSv") for n in "123"]
    nodes += [(f"I0{n}{phase}", "TCTR", "1", "AmpSv") for n in range(sets) for phase in "CBA"]
    entries = "".join(
        f'<FCDA ldInst="MU" prefix="{p}" lnClass="{c}" lnInst="{n}" doName="{o}" daName="{part}" fc="MX"/>'
        for p, c, n, o in nodes
        for part in ("instMag.i", "q")
    )
    scale = '<DOI name="AmpSv"><SDI name="sVC"><DAI name="scaleFactor"><Val>0.01</Val></DAI></SDI></DOI>'
    held = "".join(f'<LN prefix="{p}" lnClass="{c}" inst="{n}">{scale}</LN>' for p, c, n, _ in nodes)
    (folder / "unit.cid").write_text(
        '<SCL xmlns="http://www.iec.ch/61850/2003/SCL"><IED name="U"><AccessPoint><Server><LDevice inst="MU">'
        f'<LN0><DataSet name="D">{entries}</DataSet><SampledValueControl smvID="A" datSet="D" '
        f'confRev="{revision}" smpRate="4800" smpMod="SmpPerSec" nofASDU="2"/></LN0>{held}'
        "</LDevice></Server></AccessPoint></IED></SCL>"
    )
    return 'scl = "unit.cid"\n'


def as_described(data):
    return np.concatenate([data[:, 4:7], data[:, 2::-1] // 10], axis=1)


def test_an_scl_file_gives_the_channels_and_scales(tmp_path):
    packets = stream(seconds=0.5, rate=4800, asdus=2, change=as_described)
    assert_true(read(tmp_path, packets, scl(tmp_path))[0], 2)
    with pytest.raises(InputError, match="6 channels, so it is not 9-2LE"):
        read(tmp_path, packets, "")
    with pytest.raises(InputError, match=r"confRev 1, but .* gives 6 and 2"):
        read(tmp_path, packets, scl(tmp_path, revision=2))


def test_two_sets_of_currents_need_a_choice(tmp_path):
    def both(data):
        return np.concatenate([data[:, 4:7], data[:, :3], as_described(data)[:, 3:]], 1)

    packets, keys = stream(seconds=0.5, rate=4800, asdus=2, change=both), scl(tmp_path, sets=2)
    with pytest.raises(InputError, match="not plain which to take"):
        read(tmp_path, packets, keys)
    assert_true(read(tmp_path, packets, keys + "currents = [9, 8, 7]")[0], 2)


def test_impedance_gets_each_meters_samples(tmp_path):
    path = written(tmp_path, merged(stream(seconds=0.5), stream("B", seconds=0.5)))
    records = [samples for _, _, samples in _records([path], Context())]
    assert [(samples.meter, len(samples)) for samples in records] == [("A", 2000), ("B", 2000)]
    assert np.allclose(records[1].current[0], counts(np.arange(1000, 3000), 4000)[:, 0, 0] / 1000)


def test_without_the_extra_a_capture_and_a_source_say_how_to_get_it(tmp_path, monkeypatch):
    path = written(tmp_path, stream(seconds=0.01))
    monkeypatch.setitem(sys.modules, "open61850", None)
    with pytest.raises(InputError, match=r"harmd\[iec61850\]"):
        convert_files([path], None, tmp_path / "out.csv", ReadOptions())
    with pytest.raises(InputError, match=r"harmd\[iec61850\]"):
        build_sources(site(tmp_path))


def test_live_readings_are_means_over_whole_seconds_and_outlast_a_loss(tmp_path):
    packets = merged(without_voltage(seconds=4.5), stream("V", seconds=4.5))
    frames, refusals = live(tmp_path, packets[:17_000] + packets[17_010:], 'voltage_from = "V"')
    assert_true(frames, 4)
    assert (frames.time - START).tolist() == [1, 2, 3, 4]
    assert refusals == {"lost": "10 samples were lost"}


def test_what_costs_no_reading_is_not_refused(tmp_path):
    real = stream(seconds=2.5, synch=0, change=setting(np.s_[:, 1, 1], 1))
    frames, refusals = live(tmp_path, merged(real, real, simulated(real)), 'missing_ct = "L2"')
    assert (len(frames), refusals) == (2, {})
    assert "simulated = true" in live(tmp_path, simulated(real))[1]["simulated"]


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_live_readings_go_on_when_the_computers_clock_is_set(tmp_path, step_s):
    packets = [(time + step_s * (at >= 8000), frame) for at, (time, frame) in enumerate(stream(seconds=6.5))]
    frames, _ = live(tmp_path, packets, "interval_s = 1")
    assert_true(frames, len(frames))
    assert frames.time[-1] == START + step_s + 6


def test_a_live_stream_that_is_absent_or_of_another_rate_is_refused(tmp_path):
    assert 'there is "B"' in live(tmp_path, stream("B"))[1]["timeout"]
    assert "does not fit 4800" in live(tmp_path, stream(), "sample_rate_hz = 4800")[1]["mismatch"]


def test_a_reload_keeps_a_meter_that_is_as_it_was_and_knows_one_that_is_not(tmp_path):
    packets, before = stream(seconds=2.5), site(tmp_path)
    [source] = build_sources(before)
    source.digest(packets[:3500])
    assert source.adapt_to(*build_sources(site(tmp_path)))
    assert [frames.time[0] - START for frames in source.digest(packets[3500:]).readings] == [1, 2]
    assert conversions(site(tmp_path, "interval_s = 3")) == conversions(before)
    assert conversions(site(tmp_path, "currents = [3, 2, 1]")) != conversions(before)


def test_the_simulators_frames_are_understood_by_another_decoder():
    data = counts(np.arange(2), 4000)
    header, pdu = sv.decode_sv_frame(stream_frames("x" * 100, 1, np.array([7, 300]), data)[1].tobytes())
    assert header.reserved1 == 0x8000
    assert replace(pdu.asdus[0], sample=b"") == sv.SvAsdu("x" * 100, 300, 1, 2, b"")
    assert np.array_equal(sv.decode_int32_samples(pdu.asdus[0].sample), data[1])


def test_a_switching_in_a_capture_gives_the_supplys_impedance(tmp_path):
    """A load doubles, behind a supply of 0.5 ohm."""

    def switched(data):
        data[2000:, 4:, 0] -= data[2000:, :4, 0] // 20
        data[2000:, :4, 0] *= 2
        return data

    run_impedance([written(tmp_path, stream(seconds=1, change=switched))], None, tmp_path / "out", {})
    with (tmp_path / "out/impedance.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["order"] == "5" and row["r_ohm"]]
    assert rows
    assert [float(row["r_ohm"]) for row in rows] == pytest.approx([0.5] * len(rows), rel=0.02)
