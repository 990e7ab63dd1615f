from collections import Counter

import pytest

from harmd.config import Settings
from harmd.config.shards import Shard, shard_of
from harmd.core.errors import InputError

NAMES = [f"bus-{n}" for n in range(2000)]


def site(buses, meters=(), **tables):
    """`buses` gives each one's meters."""
    parties = {b: [{"name": m, "role": "customer", "meter": m} for m in own] for b, own in buses.items()}
    return Settings(
        bus=[{"name": b, "nominal_kv": 11, "party": own} for b, own in parties.items()],
        meter=meters,
        **tables,
    )


def parts(settings, count):
    return [Shard(number, count).part_of(settings) for number in range(1, count + 1)]


@pytest.mark.parametrize("text", ["2/4", " 2/4\n", "harmd-1/4", "grid-7-harmd-1/4"])
def test_a_shard_is_spelt_by_number_or_by_pod(text):
    assert Shard.parse(text) == Shard(2, 4)


@pytest.mark.parametrize("text", ["", "2", "0/4", "5/4", "1/0", "-1/4", "2/4/8", "harmd-4/4", "$(POD)/4"])
def test_a_shard_that_cannot_exist_is_refused(text):
    with pytest.raises(InputError, match="--shard or HARMD_SHARD"):
        Shard.parse(text)


def test_the_hash_is_the_same_in_every_release():
    assert [shard_of(name, 10) for name in NAMES[:8]] == [4, 7, 8, 2, 1, 7, 6, 3]


@pytest.mark.parametrize("count", [1, 2, 4, 9])
def test_one_more_shard_takes_an_even_part_and_moves_no_other_bus(count):
    moved = [name for name in NAMES if shard_of(name, count) != shard_of(name, count + 1)]
    assert {shard_of(name, count + 1) for name in moved} == {count + 1}
    sizes = Counter(shard_of(name, count + 1) for name in NAMES)
    assert list(sizes.values()) == pytest.approx([len(NAMES) / (count + 1)] * (count + 1), rel=0.2)


def test_each_bus_is_in_one_shard_with_its_own_meters_and_any_that_it_shares():
    buses = {name: [f"{name}-feeder", "tie"] for name in NAMES[:20]}
    meters = [{"name": m, "source": "mqtt", "topic": m} for m in {m for own in buses.values() for m in own}]
    shards = parts(site(buses, meters), 3)
    assert sorted(bus.name for part in shards for bus in part.buses) == sorted(buses)
    for part in shards:
        assert {m.name for m in part.meters} == {"tie", *(f"{bus.name}-feeder" for bus in part.buses)}


@pytest.mark.parametrize(
    ("place", "shared", "shards_used"),
    [
        ({"serial_port": "/dev/ttyUSB0"}, False, 1),
        ({"host": "127.0.0.1", "framing": "rtu"}, False, 1),
        ({"host": "127.0.0.1"}, True, 1),
        ({"host": "127.0.0.1"}, False, 3),
    ],
)
def test_buses_stay_together_on_an_rtu_line_or_a_chain_of_polled_meters(place, shared, shards_used):
    buses = {name: [f"m{n}", f"m{n + 1}"][: 1 + shared] for n, name in enumerate(NAMES[:20])}
    meters = [{"name": f"m{n}", "source": "modbus", "profile": "sicam-q100", **place} for n in range(21)]
    shards = parts(site(buses, meters), 3)
    assert sum(bool(part.buses) for part in shards) == shards_used
    backwards = parts(site(dict(reversed(buses.items())), meters), 3)
    assert [set(part.buses) for part in backwards] == [set(part.buses) for part in shards]


def test_a_shards_names_are_its_own_whatever_the_count(monkeypatch):
    settings = site({"pcc": ["m"]}, mqtt={"client_id": "north"}, influx={"instance": "north"})
    for count in (2, 5):
        part = Shard(2, count).part_of(settings)
        assert (str(part.state_dir), part.web.port) == ("state/shard-2", 8431)
        assert part.mqtt.client_id == part.influx.instance == "north-shard-2"
    with pytest.raises(InputError, match="65536"):
        Shard(2, 2).part_of(site({"pcc": ["m"]}, web={"port": 65535}))
    assert Shard(2, 2).part_of(site({"pcc": ["m"]}, web={"port": 0})).web.port == 0
    monkeypatch.setenv("HARMD_WEB__PORT", "8430")
    assert Shard(2, 2).part_of(settings).web.port == 8430
