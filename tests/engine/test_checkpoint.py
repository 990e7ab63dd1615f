"""A checkpoint is read whole or refused. None of its fields may fall back on a default."""

import zlib
from functools import cache

import msgspec
import numpy as np
import pytest

from harmd import Engine
from harmd.engine.checkpoint import FORMAT, dump, load
from harmd.simulator.simulation import Simulation
from tests.engine.running import SITE
from tests.released.running import STORE, sql, unpack


@cache
def learnt():
    engine = Engine([SITE.bus])
    for frames in Simulation(SITE).frames(1500):
        engine.feed(frames)
    engine.advance()
    engine.note_silence("pcc", 0, 600)
    return engine.snapshot("pcc")


@pytest.fixture
def released(tmp_path):
    store = unpack("daemon", tmp_path) / "state" / STORE
    return [row["snapshot"] for row in sql(store, "SELECT * FROM checkpoint")]


def opened(data):
    return msgspec.msgpack.decode(data[5:])


def sealed(version, saved):
    body = msgspec.msgpack.encode(saved)
    return bytes([version]) + zlib.crc32(body).to_bytes(4) + body


def records(saved, place=""):
    """Each kind of record in a saved state, by its place."""
    found = {place: saved} if isinstance(saved, dict) and not place.endswith("streaks") else {}
    parts = saved.items() if found else [("", item) for item in saved] if isinstance(saved, list) else []
    for name, part in parts:
        found = records(part, f"{place}.{name}".rstrip(".")) | found
    return found


def test_a_field_that_is_missing_or_unknown_is_refused_by_name(released):
    for data in (learnt(), released[0]):
        saved = opened(data)
        assert len(records(saved)) > 15
        for record in records(saved).values():
            for name in list(record):
                value = record.pop(name)
                with pytest.raises(ValueError, match=name):
                    load(sealed(data[0], saved))
                record[name] = value
            record["novelty"] = 1
            with pytest.raises(ValueError, match=r"unknown field \S*novelty"):
                load(sealed(data[0], saved))
            del record["novelty"]


def test_an_alert_that_lacks_a_field_is_refused():
    saved = opened(learnt())
    saved["board"]["ledger"]["standing"][0].pop()
    with pytest.raises(ValueError, match=r"fields in board\.ledger\.standing"):
        load(sealed(FORMAT, saved))


def test_the_first_format_keeps_every_pair_to_the_bit(released):
    steps = 0
    for data in released:
        assert data[0] == 1
        state = load(dump(load(data)))
        for party, saved in zip(state.learner.parties, opened(data)["learner"]["parties"], strict=True):
            assert bool(party.pairs) == bool(saved["evidence"])
            if party.pairs:
                facts, (_, shape, values) = saved["evidence"]["facts"][2], saved["evidence"]["values"]
                assert party.pairs.facts[:, :10].tobytes() == facts  # later columns are new
                assert party.pairs.values[:, : shape[1]].tobytes() == values
            steps += party.steps
    assert steps > 20


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match=f"has format {FORMAT + 1}"):
        load(sealed(FORMAT + 1, opened(learnt())))


def test_a_damaged_checkpoint_is_refused():
    saved = learnt()
    for damaged in (b"", saved[:-3], saved[:20] + b"x" + saved[21:]):
        with pytest.raises(ValueError, match="damaged"):
            Engine([SITE.bus]).restore("pcc", damaged)


@pytest.mark.slow
def test_the_third_format_keeps_the_weeks_range_and_no_zero_for_an_idle_order():
    engine = Engine([SITE.bus])
    for frames in Simulation(SITE).frames(3600):
        engine.feed(frames)
    engine.advance()
    now = load(engine.snapshot("pcc"))
    saved = opened(dump(now))
    for watch in saved["board"]["shifts"]:
        for name in watch.keys() - {"days", "recent", "clears_at"}:
            del watch[name]
        for window in watch["recent"]:
            del window["share_pct"], window["bus_pct"]
        for day in watch["days"]:
            low = np.frombuffer(day["low"][2])
            day["low"][2] = np.where(np.isinf(low), 0, low).tobytes()
            day["minutes"] = int(np.frombuffer(day["minutes"][2]).max())
            del day["idle_pct"]
    for migrated, watch in zip(load(sealed(3, saved)).board.shifts[:-1], now.board.shifts, strict=False):
        (day,), (was,) = migrated.days, watch.days
        assert was.minutes[5] > 0 == was.minutes[4]
        assert np.array_equal([day.low, day.high, day.minutes], [was.low, was.high, was.minutes])
