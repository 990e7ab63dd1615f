import tomllib

import pytest

from harmd.commands.replay import run_replay, without_settings
from harmd.core.errors import InputError
from harmd.simulator.export import write_frames
from harmd.simulator.simulation import Simulation


def export(path, columns, hour=6):
    row = ",".join(map(str, columns.values()))
    lines = (f"2026-03-02 {hour:02}:{minute}0:00,{row}\n" for minute in range(6))
    path.write_text(f"Time,{','.join(columns)}\n{''.join(lines)}")
    return path


def phases(quantity, fundamental, fifth):
    unit = {"U": "V", "I": "A"}[quantity]
    return {f"{quantity}{p} H{h} [{unit}]": x for p in (1, 2, 3) for h, x in ((1, fundamental), (5, fifth))}


VOLTAGES = phases("U", 230, 4.6)


def replayed(out, *paths, **given):
    run_replay(paths, None, out, {}, given=given)
    [bus] = tomllib.loads((out / "site.toml").read_text())["bus"]
    return bus


def roles(bus):
    return {party["meter"]: party["role"] for party in bus["party"]}


@pytest.mark.slow
def test_the_written_site_gives_the_same_results(recorded, tmp_path, capsys):
    bus = replayed(tmp_path / "alone", recorded / "frames.csv")
    assert roles(bus) == {"incomer": "utility", "stadium-feeder": "customer", "factory-feeder": "customer"}
    assert "nominal_kv = 11" in capsys.readouterr().out
    run_replay([recorded / "frames.csv"], tmp_path / "alone/site.toml", tmp_path / "again", {})
    assert "measured" in (tmp_path / "again/contributions.csv").read_text()
    for path in (tmp_path / "again").glob("*.csv"):
        assert path.read_bytes() == (tmp_path / "alone" / path.name).read_bytes()


def test_only_an_unedited_site_is_replaced(tmp_path, capsys):
    out, path = tmp_path / "out", export(tmp_path / "a.csv", VOLTAGES)
    assert replayed(out, path)["frequency_hz"] == 50
    assert replayed(out, path, frequency=60)["frequency_hz"] == 60
    edited = (out / "site.toml").read_text() + "demand_a = 100\n"
    (out / "site.toml").write_text(edited)
    replayed(out, path)
    assert (out / "site.toml").read_text() == edited
    assert "kept, and not used" in capsys.readouterr().out
    assert "frequency_hz = 50" in (out / "site-assumed.toml").read_text()


def test_a_column_gives_the_frequency(tmp_path):
    path = export(tmp_path / "a.csv", VOLTAGES | {"Frequency [Hz]": 59.98})
    assert replayed(tmp_path / "out", path)["frequency_hz"] == 60
    with pytest.raises(InputError, match="60 Hz system"):
        replayed(tmp_path / "out", path, frequency=50)


def test_voltages_between_lines_mean_three_wires(tmp_path):
    path = export(tmp_path / "a.csv", {f"U{p} H{h} [V]": 11e3 / h**3 for p in (12, 23, 31) for h in (1, 5)})
    bus = replayed(tmp_path / "out", path)
    assert (bus["nominal_kv"], bus["wiring"]) == (11, "3-wire")


def test_percentages_alone_need_the_voltage(tmp_path):
    path = export(tmp_path / "a.csv", {f"U{p} H5 [%]": 2 for p in (1, 2, 3)})
    with pytest.raises(InputError, match="--nominal-kv"):
        replayed(tmp_path / "out", path)
    assert replayed(tmp_path / "out", path, nominal_kv=22)["nominal_kv"] == 22


def test_files_are_one_meter_unless_they_differ_in_a_channel_at_one_time(tmp_path):
    out, first = tmp_path / "out", export(tmp_path / "a.csv", VOLTAGES | phases("I", 100, 9))
    later = export(tmp_path / "later.csv", VOLTAGES | phases("I", 50, 9), hour=7)
    assert list(roles(replayed(out, first, later))) == ["meter"]
    parts = export(tmp_path / "u.csv", VOLTAGES), export(tmp_path / "i.csv", phases("I", 50, 9))
    assert list(roles(replayed(out, *parts))) == ["meter"]
    beside = export(tmp_path / "b.csv", VOLTAGES | phases("I", 50, 9))
    assert roles(replayed(out, first, beside, incomer=("a",))) == {"a": "utility", "b": "customer"}
    with pytest.raises(InputError, match="--meter NAME"):
        replayed(out, first, beside, later)


@pytest.mark.slow
def test_a_meter_beyond_the_sample_is_not_lost(tmp_path, monkeypatch):
    lines = []
    for frames in Simulation().frames(4000):
        write_frames(tmp_path / "one.csv", [frames])
        lines += (tmp_path / "one.csv").read_text().splitlines(keepends=True)[bool(lines) :]
    (tmp_path / "frames.csv").write_text("".join(lines))
    monkeypatch.setattr(without_settings, "SAMPLE_ROWS", 1)
    monkeypatch.setattr("harmd.sources.files.input_file.CHUNK_BYTES", 1 << 18)
    sites, infer_site = [], without_settings.infer_site
    monkeypatch.setattr(
        without_settings,
        "infer_site",
        lambda meters, *rest: sites.append(len(meters)) or infer_site(meters, *rest),
    )
    assert len(roles(replayed(tmp_path / "out", tmp_path / "frames.csv"))) == 3
    assert sites == [1, 3]
