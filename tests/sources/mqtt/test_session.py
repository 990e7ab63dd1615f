import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from harmd.sources.mqtt import source as source_module
from harmd.sources.mqtt.session import KEEP_S, SEGMENT_S, Journal, client_id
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


def test_the_journal_keeps_a_message_until_well_after_the_engine_has_it(tmp_path):
    journal = Journal(tmp_path)
    journal.append("t", b"1", 0)
    journal.trim(1, SEGMENT_S)
    journal.append("t", b"2", SEGMENT_S)
    kept = []
    for waiting, now in ((2, 1000), (2, 2000), (1, 3000), (1, 2999 + KEEP_S), (1, 3000 + KEEP_S)):
        journal.trim(waiting, now)
        kept.append(b"".join(payload for _, payload in Journal(tmp_path).recover()))
    assert kept == [b"12"] * 4 + [b"2"]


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
        ends.append(path.stat().st_size)
    journal.close()
    path.write_bytes(path.read_bytes()[:cut] + bytes(zeros))
    whole = [("t", payload + b"}") for payload, end in zip(payloads, ends, strict=True) if end <= cut]
    assert list(Journal(folder).recover()) == whole
