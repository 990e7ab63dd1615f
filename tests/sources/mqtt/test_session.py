import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from harmd.sources.mqtt import source as source_module
from harmd.sources.mqtt.session import SEGMENT_S, SYNC_AFTER_S, Journal, client_id
from tests.sources.mqtt.test_source import messages, publish, source_for
from tests.sources.support import START, running, until


async def visit(source):
    async with running(source):
        await until(source.subscribed.is_set)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_each_site_gets_what_was_published_while_it_was_down(mosquitto, tmp_path, version):
    sites = [tmp_path / "one", tmp_path / "two"]
    for site in sites:
        await visit(source_for(mosquitto.port, site, version=version, session_days=1))
    await publish(mosquitto.port, "a", messages(50), retain=True)
    mosquitto.stop()
    mosquitto.start()
    for site in sites:
        async with running(source_for(mosquitto.port, site, version=version)) as inlet:
            await until(lambda inlet=inlet: len(inlet.times("a")) >= 50)
        assert inlet.times("a") == [START + 3 * index for index in range(50)]
        assert not list(site.glob("mqtt/*.journal"))


async def test_a_passing_listener_leaves_a_named_session_alone(mosquitto, tmp_path):
    await visit(source_for(mosquitto.port, tmp_path / "state", client_id="site"))
    await publish(mosquitto.port, "a", messages(1))
    await visit(source_for(mosquitto.port, client_id="site"))
    async with running(source_for(mosquitto.port, tmp_path / "other", client_id="site")) as inlet:
        await until(lambda: inlet.batches)
    assert inlet.times("a") == [START]


async def test_a_session_of_no_days_keeps_nothing(mosquitto, tmp_path):
    source, (missed, heard) = source_for(mosquitto.port, tmp_path / "state", session_days=0), messages(2)
    await visit(source)
    await publish(mosquitto.port, "a", [missed])
    async with running(source) as inlet:
        await until(source.subscribed.is_set)
        await publish(mosquitto.port, "a", [heard])
        await until(lambda: inlet.batches)
    assert inlet.times("a") == [START + 3]


@pytest.mark.parametrize("folder", ["crashed", "state"])
async def test_acknowledged_messages_outlive_a_crash_and_a_stop(mosquitto, tmp_path, monkeypatch, folder):
    monkeypatch.setattr(source_module, "LAST_HANDOVER_BYTES", 1000)
    source = source_for(mosquitto.port, tmp_path / "state")
    async with running(source) as inlet:
        inlet.open.clear()
        await until(source.subscribed.is_set)
        await publish(mosquitto.port, "a", [*messages(20), b"[" * 99])
        await until(lambda: inlet.refused)
        shutil.copytree(tmp_path / "state", tmp_path / "crashed")  # all that a kill would leave
    assert not inlet.batches
    mosquitto.kill()
    async with running(source_for(mosquitto.port, tmp_path / folder)) as inlet:
        await until(lambda: inlet.batches)
    assert inlet.times("a") == [START + 3 * index for index in range(20)]


def test_the_client_id_is_stable_and_differs_between_folders(tmp_path):
    assert client_id(tmp_path / "a") == client_id(tmp_path / "a") != client_id(tmp_path / "b")


def recovered(folder):
    return [payload for _, payload in Journal(folder).recover()]


def test_the_journal_keeps_a_message_until_the_daemon_has_its_readings_on_disk(tmp_path):
    journal = Journal(tmp_path)
    journal.append("t", b"1", 0)
    journal.trim(1, SEGMENT_S, secured_at=SEGMENT_S)
    journal.append("t", b"2", SEGMENT_S)
    kept = []
    for waiting, now, secured_at in ((2, 10, 10), (2, 20, 20), (1, 30, 29), (1, 9000, 30), (1, 9001, 31)):
        journal.trim(waiting, now, secured_at)
        kept.append(b"".join(recovered(tmp_path)))
    assert kept == [b"12"] * 4 + [b"2"]


def test_the_journal_overwrites_the_same_files_and_gives_nothing_of_their_earlier_use(tmp_path):
    journal, files = Journal(tmp_path), set()
    for now in range(20):
        sent = [b"%02d" % now] * (3 - now % 3)
        for payload in sent:
            journal.append("t", payload, now)
        assert recovered(tmp_path) == sent
        files |= {path.stat().st_ino for path in tmp_path.iterdir()}
        journal.trim(0, now + 0.5, secured_at=now + 0.6)
        assert not journal.overdue(now + 0.5)
    assert len(files) == len(list(tmp_path.iterdir())) == 1


def test_long_messages_take_less_room_and_come_back_whole(tmp_path):
    journal, sent = Journal(tmp_path), [b"{}", str(list(range(1000))).encode(), b"[]"]
    for payload in sent:
        journal.append("t", payload, 0)
    journal.close()
    assert recovered(tmp_path) == sent
    assert next(tmp_path.iterdir()).stat().st_size < len(sent[1]) / 2


def test_a_message_that_waits_is_synced_once(tmp_path, monkeypatch):
    journal, synced = Journal(tmp_path), []
    monkeypatch.setattr("os.fsync", synced.append)
    journal.append("t", b"1", 0)
    journal.trim(1, SYNC_AFTER_S, SYNC_AFTER_S)
    journal.sync(journal.overdue(SYNC_AFTER_S))
    assert len(synced) == 2  # the file and its folder
    assert not journal.overdue(2 * SYNC_AFTER_S)


def test_a_journal_that_cannot_be_written_warns_once(tmp_path):
    (tmp_path / "file").touch()
    journal = Journal(tmp_path / "file")
    with capture_logs() as logs:
        journal.append("t", b"1", 0)
        journal.append("t", b"2", 0)
    assert [entry["event"] for entry in logs] == ["the MQTT journal fails"]


@given(st.lists(st.binary(max_size=9), min_size=1, max_size=4), st.integers(0, 90), st.integers(0, 30))
def test_a_journal_cut_anywhere_gives_its_whole_messages(tmp_path_factory, payloads, cut, zeros):
    journal = Journal(folder := tmp_path_factory.mktemp("journal"))
    ends = []
    for payload in payloads:
        journal.append("t", payload + b"}", 0)
        (path,) = folder.iterdir()
        ends.append(len(path.read_bytes().rstrip(b"\0")))
    journal.close()
    path.write_bytes(path.read_bytes()[:cut] + bytes(zeros))
    whole = [("t", payload + b"}") for payload, end in zip(payloads, ends, strict=True) if end <= cut]
    assert list(Journal(folder).recover()) == whole
