import csv
from dataclasses import replace
from datetime import UTC, timedelta

import numpy as np
import pytest

from harmd.commands.impedance import run_impedance
from harmd.core.errors import InputError
from harmd.core.frames import Detail, Frames
from harmd.sources.files import Context, ReadOptions, Recording
from harmd.sources.files.pqdif.ids import Characteristic as C
from harmd.sources.files.pqdif.ids import QuantityType, ValueType
from tests.sources.files.pqdif import writer as w
from tests.sources.files.pqdif.writer import CURRENT, POWER, START, VOLTAGE, Channel, Series, steps

START_S = START.replace(tzinfo=UTC).timestamp()
VOLTS, AMPERES = {1: 230, 5: 9.2, 7: 4.6}, {1: 100, 5: 20, 7: 10}
PERCENTS, THD = {1: 100, 5: 4, 7: 2}, 20**0.5


def trend(name, quantity, value, units, characteristic=C.SPECTRA_HGROUP, **more):
    series = [steps(3, 600), Series(np.full(3, float(value)), units, characteristic=characteristic)]
    return Channel(name, quantity, 1, series, **more)


def spectrum(name="U", quantity=VOLTAGE, values=VOLTS, units=w.V):
    return [trend(name, quantity, value, units, group=order) for order, value in values.items()]


def saved(tmp_path, *observations, **options):
    (path := tmp_path / "meter.pqd").write_bytes(w.chain(w.records(*observations, **options)))
    return path


def read(*paths, **options):
    recording = Recording(paths, Context(None, ReadOptions(**options)), paths[0].parent)
    return Frames.join([frames for batch in recording for frames in batch]), "\n".join(recording.notes())


def assert_volts(frames):
    assert frames.orders.tolist() == list(VOLTS)
    np.testing.assert_allclose(np.abs(frames.voltage[:, 0]), [list(VOLTS.values())] * len(frames), rtol=1e-6)


IN_PERCENT = spectrum(values=PERCENTS, units=w.PERCENT)
LAYOUTS = {
    "groups": spectrum(),
    "groups, all at the mains frequency": [replace(c, hertz=50.0) for c in spectrum()],
    "frequencies": [
        trend("U", VOLTAGE, v, w.V, C.SPECTRA, hertz=50.0 * h) for h, v in (VOLTS | {0.1: 3, 5.1: 3}).items()
    ],
    "names": [trend(f"Harm {h} of Van", VOLTAGE, v, w.V, C.HRMS) for h, v in VOLTS.items()],
    "percent, and a fundamental in amperes": [*IN_PERCENT, trend("Va H01", VOLTAGE, 230, w.A, C.RMS)],
    "percent and rms": [*IN_PERCENT, trend("Va", VOLTAGE, np.hypot(230, 2.3 * THD), w.V, C.RMS, hertz=50.0)],
    "percent and nominal": [
        replace(c, series=[c.series[0], replace(c.series[1], nominal=230.0)]) for c in IN_PERCENT
    ],
    "percent, and a spectrum of the fundamental": [*IN_PERCENT, trend("Va H01", VOLTAGE, 230, w.V)],
    "percent, with a vanishing order 1": [
        *spectrum(values=PERCENTS | {1: 1e-310}, units=w.PERCENT),
        trend("Va H01", VOLTAGE, 230, w.V, C.RMS),
    ],
    "secondary": [replace(c, ratio=10.0) for c in spectrum(values={h: v / 10 for h, v in VOLTS.items()})],
    "beside interharmonics": [*spectrum("Va IH Mag", values={1: 1, 5: 1, 7: 1, 9: 1}), *spectrum()],
    "individual distortion": [*spectrum("Va IHD"), trend("THD", VOLTAGE, THD, w.PERCENT, C.TOTAL_THD)],
    "beside a block that was not recorded": [*spectrum(), *spectrum("I", CURRENT, {1: 13.5}, w.A)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_of_orders_gives_the_same_readings(tmp_path, layout):
    frames, _ = read(saved(tmp_path, LAYOUTS[layout]))
    assert (frames.meter, frames.detail) == ("bay 1", Detail.MAGNITUDES)
    assert (frames.time - START_S).tolist() == [0, 600, 1200]
    assert_volts(frames)
    assert np.isnan(frames.current).all()


def test_a_spectrum_in_each_observation(tmp_path):
    axis = Series(np.array([0.0, 60, 300, 330, 420]), w.HZ, ValueType.VAL, C.SPECTRA)
    values = Series(np.array([1, 230, 9.2, 1, 4.6]), w.V, ValueType.VAL, C.SPECTRA)
    channels = [Channel("U", VOLTAGE, 1, [axis, values], QuantityType.RESPONSE)]
    frames, _ = read(saved(tmp_path, (START + timedelta(minutes=10), channels), channels, hertz=60.0))
    assert (frames.time - START_S).tolist() == [0, 600]
    assert_volts(frames)


def test_angles_give_phasors(tmp_path):
    voltages, currents = spectrum(), spectrum("I", CURRENT, AMPERES, w.A)
    for channel, degrees in zip(voltages + currents, (0, 40, 50, -30, 100, 10), strict=True):
        channel.series.append(Series(np.full(3, float(degrees)), w.DEGREES, ValueType.PHASEANGLE))
    frames, _ = read(saved(tmp_path, voltages, currents))
    assert frames.detail == Detail.PHASORS
    assert frames.voltage[0, 0, 1] / frames.current[0, 0, 1] == pytest.approx(0.46 * np.exp(-1j * np.pi / 3))


def test_powers_of_each_order_and_not_their_totals(tmp_path):
    powers = [
        *spectrum("P", POWER, {5: -90, 7: 20}, w.W),
        *spectrum("Q", POWER, {5: 100, 7: -5}, w.VAR),
        trend("kWa H01", POWER, 20e3, w.W, C.P),
        trend("kvara H01", POWER, 5e3, w.W, C.Q),
        trend("kWa", POWER, 19e3, w.W, C.P),
    ]
    frames, _ = read(saved(tmp_path, spectrum(), spectrum("I", CURRENT, AMPERES, w.A), powers))
    assert frames.detail == Detail.POWERS
    assert frames.power[0, 0].tolist() == [20e3 + 5e3j, -90 + 100j, 20 - 5j]


def timed(time):
    return [
        replace(c, series=[time, replace(c.series[1], values=np.full(4, VOLTS[c.group], "f8"))])
        for c in spectrum()
    ]


STAMPED = Series(tuple(START + timedelta(minutes=m) for m in (0, 10, 20, 30)), w.STAMPS, ValueType.TIME)
TWICE = Series(np.array([0, 600 - 1e-6, 600, 1200 - 1e-6]), w.SECONDS, ValueType.TIME)


@pytest.mark.parametrize(
    ("time", "written", "options", "seconds"),
    [
        (STAMPED, {}, {"time_zone": "UTC+1"}, [-3600, -3000, -2400, -1800]),
        (STAMPED, {"utc_offset_s": 3600.0}, {"time_zone": "UTC+1"}, [0, 600, 1200, 1800]),
        (steps(4, 30000, w.CYCLES), {}, {"stamps": "start"}, [600, 1200, 1800, 2400]),
        (TWICE, {}, {"stamps": "start"}, [600, 1200]),
    ],
)
def test_times(tmp_path, time, written, options, seconds):
    frames, _ = read(saved(tmp_path, timed(time), **written), **options)
    assert (frames.time - START_S).tolist() == seconds


@pytest.mark.parametrize(("hertz", "known"), [(60.0, {60}), (49.99, {50}), (np.nan, set())])
def test_the_nominal_frequency_is_passed_on(tmp_path, hertz, known):
    context = Context()
    assert list(Recording([saved(tmp_path, spectrum(), hertz=hertz)], context, tmp_path))
    assert context.frequencies_hz == known


def test_the_instruments_flags_are_kept(tmp_path):
    flags = Channel(
        "flag", 17, 0, [steps(3, 600), Series(np.array([0, 1, 0], "u1"), 0, ValueType.VAL, C.FLAGGING)]
    )
    assert read(saved(tmp_path, [*spectrum(), flags]))[0].flags.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("channels", "cause"),
    [
        ([*spectrum(), trend("THD", VOLTAGE, 1, w.PERCENT, C.TOTAL_THD)], "adds up to a THD of 4.47 %"),
        ([*spectrum(values=PERCENTS), trend("Va", VOLTAGE, 230, w.V, C.RMS)], "43.5 % of the rms"),
        ([*spectrum("bus A"), *spectrum("bus B")], 'either of "bus A", "bus B"'),
        (spectrum("Va IHD"), 'interharmonics, by their name: "Va IHD"'),
        (spectrum(units=0), 'no phase, order or unit that harmd can use: "U"'),
        (spectrum(values={1: 0, 5: 0}), "zero throughout"),
        (timed(steps(3, 600)), "not one value for each time"),
    ],
)
def test_what_the_data_contradict_is_refused(tmp_path, channels, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path, channels))


def test_a_map_chooses_between_spectra_and_an_empty_file_stops_nothing(tmp_path):
    (mapping := tmp_path / "map.toml").write_text('[[column]]\nname = "bus B"\nquantity = "ignore"')
    empty = saved(tmp_path).rename(tmp_path / "empty.pqd")
    path = saved(tmp_path, spectrum("bus A"), spectrum("bus B", values=AMPERES))
    frames, notes = read(empty, path, map=mapping)
    assert_volts(frames)
    assert "empty.pqd: has no harmonics and no waveform" in notes


def wave(name, quantity, phase, rate_hz, signal, duration_s=0.6):
    count = round(duration_s * rate_hz)
    values = Series(signal(np.arange(count) / rate_hz), w.V if quantity == VOLTAGE else w.A, ValueType.VAL)
    return Channel(name, quantity, phase, [steps(count, 1 / rate_hz), values], QuantityType.WAVEFORM)


def tones(rms):
    return lambda t: sum(2**0.5 * value * np.cos(2 * np.pi * 50 * h * t) for h, value in rms.items())


def test_channels_at_two_rates_are_read_at_the_lower_with_no_aliasing(tmp_path):
    voltage = wave("U", VOLTAGE, 1, 12800, tones(VOLTS | {59: 5}))  # 59 would fold onto 5
    neutral = wave("N", VOLTAGE, 4, 12800, tones(VOLTS))
    frames, _ = read(saved(tmp_path, [voltage, neutral], [wave("I", CURRENT, 1, 3200, tones(AMPERES))]))
    assert frames.orders[-1] < 32
    assert frames.voltage[1, 0, 4] == pytest.approx(9.2, rel=1e-3)
    assert frames.current[1, 0, 4] == pytest.approx(20, rel=1e-3)


def test_trends_come_before_waveforms_and_both_are_listed(tmp_path):
    event = [wave("wave", VOLTAGE, 1, 6400, tones(VOLTS))]
    too_short = START + timedelta(hours=1), [wave("wave", VOLTAGE, 1, 6400, tones(VOLTS), 0.005)]
    path = saved(tmp_path, spectrum(), event, too_short)
    frames, notes = read(path)
    assert frames.detail == Detail.MAGNITUDES
    assert 'trends: 1, starting 2026-03-02T06:00:00, of "U"' in notes
    assert 'waveforms: 2, starting 2026-03-02T06:00:00 to 2026-03-02T07:00:00, of "wave"' in notes
    frames, notes = read(path, waveforms=True)
    assert frames.detail == Detail.PHASORS
    assert "1 of its 2 waveforms are left out" in notes


@pytest.mark.slow
def test_each_event_is_a_switching_for_the_impedance(tmp_path):
    def event(minutes, amperes):
        def current(t):
            return tones(AMPERES)(t) + (t > 0.7) * tones({1: amperes, 5: amperes / 4})(t)

        noise = np.random.default_rng(minutes).normal(0, 0.01, (2, 9600))
        channels = [
            wave("U", VOLTAGE, 1, 6400, lambda t: tones({1: 240})(t) - 0.05 * current(t) + noise[0], 1.5),
            wave("I", CURRENT, 1, 6400, lambda t: current(t) + noise[1], 1.5),
        ]
        return START + timedelta(minutes=minutes), channels

    start, channels = event(9, 50)
    run_impedance([saved(tmp_path, event(0, 40), event(5, 60), (start, channels[:1]))], None, tmp_path, {})
    switchings, orders = (
        list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))
        for name in ("switchings", "impedance")
    )
    assert len(switchings) == 2
    fifth = next(row for row in orders if float(row["order"]) == 5)
    assert float(fifth["r_ohm"]) == pytest.approx(0.05, rel=0.02)
